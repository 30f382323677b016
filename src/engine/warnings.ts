/** Collects warnings, and says each once however many layers it is about. */
export class Warnings {
  private readonly layersOf = new Map<string, Set<string>>();

  /** Returns true if the message is new. */
  add(message: string, layer?: string): boolean {
    const isNew = !this.layersOf.has(message);
    const layers = this.layersOf.get(message) ?? new Set();
    this.layersOf.set(message, layer === undefined ? layers : layers.add(layer));
    return isNew;
  }

  list(): string[] {
    return [...this.layersOf].map(([message, layers]) => {
      const [first] = layers;
      if (first === undefined) return message;
      return `${first}${layers.size > 1 ? ` and ${layers.size - 1} more` : ''}: ${message}`;
    });
  }
}
