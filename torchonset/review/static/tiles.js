// A bounded cache of the pieces of one recording's picture. The layout is that of tiles.py.

import { clamp, request, wait } from "./common.js";
import { tell } from "./messages.js";

export const COLUMNS = 512;
const BANDS = 192;
const KEPT = 64;
// A browser opens six connections, and edits and sound must not wait behind pictures.
const IN_FLIGHT = 2;
const RETRY_MILLISECONDS = 1000;
// In the half decibels of a tile.
const DYNAMIC_RANGE = 170;

export class Tiles {
  /** The highest sample and spectral level met so far, to which the picture is scaled. */
  peak = 1e-4;
  top = 0;
  #tiles = new Map();
  #loading = new Set();

  constructor(editor, arrived) {
    Object.assign(this, { editor, arrived, model: editor.saved.model });
  }

  /** The tiles to draw for a view of `width` pixels, and whether those are all that it needs. */
  visible(width) {
    const { start, end, span, saved } = this.editor;
    const level = Math.max(0, Math.floor(Math.log2((span * saved.rate) / width) + 0.5));
    const seconds = (COLUMNS * 2 ** level) / saved.rate;
    const count = Math.ceil(Math.round(saved.duration * saved.rate) / (COLUMNS * 2 ** level));
    const [first, last] = [Math.floor(start / seconds), Math.min(Math.floor(end / seconds), count - 1)];
    const indices = Array.from({ length: last - first + 1 }, (_, step) => first + step);
    for (const index of [...indices, last + 1, first - 1]) {
      if (index >= 0 && index < count) this.#want(level, index, seconds);
    }
    const exact = indices.map((index) => this.#tiles.get(`${level}/${index}`));
    if (exact.every(Boolean)) return { tiles: exact, complete: true };
    // Until they come, other levels stand in, with the nearest on top.
    const distance = (tile) => Math.abs(tile.level - level);
    const near = [...this.#tiles.values()].filter((tile) => tile.end > start && tile.start < end && distance(tile) < 6);
    return { tiles: near.sort((a, b) => distance(b) - distance(a)), complete: false };
  }

  /** The tile's spectrogram in a `palette` of 256 packed colours. */
  image(tile, palette) {
    if (tile.palette !== palette || tile.top !== this.top) {
      const image = new ImageData(COLUMNS, BANDS);
      const pixels = new Uint32Array(image.data.buffer);
      const shade = (level) => Math.round(255 * clamp(1 + (level - this.top) / DYNAMIC_RANGE, 0, 1));
      const colours = palette.map((_, level) => palette[level && shade(level)]);
      for (let column = 0; column < COLUMNS; column++) {
        for (let band = 0; band < BANDS; band++) {
          pixels[(BANDS - 1 - band) * COLUMNS + column] = colours[tile.spectrum[column * BANDS + band]];
        }
      }
      tile.canvas ??= new OffscreenCanvas(COLUMNS, BANDS);
      tile.canvas.getContext("2d").putImageData(image, 0, 0);
      Object.assign(tile, { palette, top: this.top });
    }
    return tile.canvas;
  }

  async #want(level, index, seconds) {
    const key = `${level}/${index}`;
    const held = this.#tiles.get(key);
    if (held) {
      this.#tiles.delete(key);
      this.#tiles.set(key, held);
    }
    if (held || this.#loading.has(key) || this.#loading.size >= IN_FLIGHT) return;
    this.#loading.add(key);
    try {
      const data = await request(`${this.editor.path}/tiles/${key}`);
      const [lows, highs, strength] = [0, 1, 2].map((row) => new Float32Array(data, 4 * COLUMNS * row, COLUMNS));
      const spectrum = new Uint8Array(data, 12 * COLUMNS);
      this.peak = Math.max(this.peak, ...highs, -Math.min(...lows));
      // In steps, as each new value has all tiles coloured again.
      this.top = Math.max(this.top, 8 * Math.ceil(spectrum.reduce((a, b) => Math.max(a, b)) / 8));
      const [start, end] = [index * seconds, (index + 1) * seconds];
      this.#tiles.set(key, { level, start, end, lows, highs, strength, spectrum });
      if (this.#tiles.size > KEPT) this.#tiles.delete(this.#tiles.keys().next().value);
      tell("picture");
    } catch (error) {
      // A lost connection has a message of its own.
      if (error.status && !this.editor.isClosed) tell("picture", error.message);
      await wait(RETRY_MILLISECONDS);
    }
    this.#loading.delete(key);
    this.arrived();
  }
}
