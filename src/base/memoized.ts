/** The entry under `key`, which `make` gives if there is none yet. Beyond `most` entries, the oldest is dropped. */
export function entryOf<Key, Entry>(entries: Map<Key, Entry>, key: Key, make: () => Entry, most = Infinity): Entry {
  if (!entries.has(key)) entries.set(key, make());
  if (entries.size > most) entries.delete(entries.keys().next().value as Key);
  return entries.get(key) as Entry;
}

/** Calls `make` once for each key. */
export function memoized<Key, Entry>(make: (key: Key) => Entry): (key: Key) => Entry {
  const entries = new Map<Key, Entry>();
  return (key) => entryOf(entries, key, () => make(key));
}
