// Playback in short pieces, laid end to end on the audio clock, with a click on each onset.

import { between, request } from "./common.js";
import { hint } from "./messages.js";

const RATE = 44100;
// In seconds of playback. Clicks are scheduled at the last moment, so that they follow an edit at once.
const PIECE = 2;
const SOUND_AHEAD = 1.5;
const CLICKS_AHEAD = 0.15;

export class Player {
  loop = false;
  clicks = true;
  slow = 1;
  /** Whether the last playback reached its end, and was not stopped. */
  hasRunOut = false;
  #run = null;
  #context;
  #click;

  constructor(changed) {
    this.changed = changed;
  }

  get isPlaying() {
    return this.#run !== null;
  }

  /** Whether this is the short playback around the cursor. */
  get isAudition() {
    return Boolean(this.#run?.isAudition);
  }

  /** The time in the recording that is being played, or null. */
  get position() {
    if (!this.#run) return null;
    const { pieces, from, slow } = this.#run;
    const now = this.#context.currentTime - (this.#context.outputLatency || 0);
    const piece = pieces.findLast((each) => each.at <= now);
    return piece ? Math.min(piece.start + (now - piece.at) / slow, piece.end) : from;
  }

  /** Play from `from` to `end`, and then again from `start` if looping. */
  play(editor, [start, end], { from = start, isAudition = false }) {
    this.stop();
    this.#context ??= new AudioContext({ sampleRate: RATE });
    this.#context.resume();
    const ping = (_, n) => 0.4 * Math.sin((2 * Math.PI * 2400 * n) / RATE) * Math.exp(-n / 110);
    this.#click ??= this.#buffer(Float32Array.from({ length: 600 }, ping));
    const output = new GainNode(this.#context);
    output.connect(this.#context.destination);
    const run = { editor, start, end, from, isAudition, output, slow: this.slow, next: from, until: 0, pieces: [] };
    run.timer = setInterval(() => this.#advance(run), 30);
    [this.#run, this.hasRunOut] = [run, false];
    this.#advance(run);
    this.changed();
  }

  stop() {
    if (!this.#run) return;
    clearInterval(this.#run.timer);
    this.#run.output.disconnect();
    this.#run = null;
    this.changed();
  }

  #buffer(samples) {
    const buffer = new AudioBuffer({ length: samples.length, sampleRate: RATE });
    buffer.copyToChannel(samples, 0);
    return buffer;
  }

  #sound(run, buffer, at) {
    const source = new AudioBufferSourceNode(this.#context, { buffer });
    source.connect(run.output);
    source.start(at);
  }

  #advance(run) {
    const now = this.#context.currentTime;
    run.pieces = run.pieces.filter((piece) => piece.at > now - 2 * PIECE);
    for (const piece of run.pieces) {
      const reach = Math.min(piece.start + (now + CLICKS_AHEAD - piece.at) / run.slow, piece.end);
      for (const time of this.clicks ? between(run.editor.onsets, piece.clicked, reach) : []) {
        this.#sound(run, this.#click, piece.at + (time - piece.start) * run.slow);
      }
      piece.clicked = Math.max(piece.clicked, reach);
    }
    if (run.fetching || run.until > now + SOUND_AHEAD) return;
    const left = () => Math.round((run.end - run.next) * run.slow * RATE);
    if (left() < 1 && this.loop) run.next = run.start;
    if (left() >= 1) this.#queue(run, Math.min(left(), PIECE * RATE));
    else if (now >= run.until) {
      this.hasRunOut = true;
      this.stop();
    }
  }

  async #queue(run, count) {
    run.fetching = true;
    try {
      const path = `${run.editor.path}/sound?start=${run.next}&count=${count}&slow=${run.slow}`;
      if (run.path !== path) Object.assign(run, { buffer: this.#buffer(new Float32Array(await request(path))), path });
      if (run !== this.#run) return;
      const at = Math.round(Math.max(run.until, this.#context.currentTime + 0.03) * RATE) / RATE;
      const end = run.next + count / RATE / run.slow;
      this.#sound(run, run.buffer, at);
      run.pieces.push({ at, start: run.next, end, clicked: run.next });
      Object.assign(run, { next: end, until: at + count / RATE, fetching: false });
      this.#advance(run);
    } catch (error) {
      if (run === this.#run) this.stop();
      if (error.status) hint(error.message);
    }
  }
}
