// Fetches the tiles in view, a few at a time, so that those of a view already left are never asked for.
import { type FieldRef, type Level, type Position, TILE_SIZE, type Tile } from '../../src/protocol/views';
import { engine, messageOf } from '../common/host';
import type { Camera } from './camera';

const IN_FLIGHT = 6;
const KEPT_TILES = 160;

export type Address = Level & Position;

export interface PlacedTile extends Tile {
  address: Address;
  /** The cells in colour, and what they were coloured with. */
  image?: { canvas: OffscreenCanvas; colours: string };
}

function addressesIn({ view, level, shape }: Camera): Address[] {
  function indices(start: number, length: number, total: number, tileLevel: number): number[] {
    const span = TILE_SIZE * 2 ** tileLevel;
    const first = Math.floor(start / span);
    return Array.from({ length: Math.ceil(Math.min(total, start + length) / span) - first }, (_, k) => first + k);
  }
  return indices(view.top, view.rows, shape.rows, level.rowLevel).flatMap((row) =>
    indices(view.left, view.cols, shape.cols, level.colLevel).map((col) => ({ ...level, row, col })),
  );
}

export class Tiles {
  private readonly loaded = new Map<string, PlacedTile>();
  private readonly asked = new Set<string>();
  private readonly wanted = new Set<string>();

  constructor(
    private readonly arrived: () => void,
    private readonly failed: (message: string) => void,
  ) {}

  /** The tiles in view that are here. Call it again after `arrived`, which asks for the next ones. */
  inView(source: FieldRef, edition: number, camera: Camera): { tiles: PlacedTile[]; complete: boolean } {
    const tiles: PlacedTile[] = [];
    this.wanted.clear();
    for (const address of addressesIn(camera)) {
      const key = JSON.stringify([edition, source, address]);
      const tile = this.loaded.get(key);
      if (tile) {
        this.keep(key, tile);
        tiles.push(tile);
        continue;
      }
      this.wanted.add(key);
      if (this.asked.size < IN_FLIGHT && !this.asked.has(key)) void this.fetch(key, source, address);
    }
    return { tiles, complete: this.wanted.size === 0 };
  }

  private keep(key: string, tile: PlacedTile): void {
    this.loaded.delete(key);
    this.loaded.set(key, tile);
    for (const oldest of this.loaded.keys()) {
      if (this.loaded.size <= KEPT_TILES) break;
      this.loaded.delete(oldest);
    }
  }

  private async fetch(key: string, source: FieldRef, address: Address): Promise<void> {
    this.asked.add(key);
    try {
      this.keep(key, { ...(await engine.call('tile', { source, ...address })), address });
    } catch (error) {
      if (this.wanted.has(key)) this.failed(messageOf(error));
    }
    this.asked.delete(key);
    this.arrived();
  }
}
