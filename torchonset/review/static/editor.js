// The open recording: what the server last confirmed, and where the user is in it.

import { clamp, clock, holds, plural, request, wait } from "./common.js";
import { hint, tell, warn } from "./messages.js";

// In seconds at the speed of `--slow`.
const FIRST_SPAN = 10;
const SHORTEST_SPAN = 0.02;
const RETRY_MILLISECONDS = 500;
const EARLIER = "These onsets were saved with other weights of this method. They stay until you press Detect again.";

// A tab undoes only its own edits. Its name is stored only while it reloads, so a duplicated tab gets a new one.
const TAB = sessionStorage.getItem("tab") ?? crypto.randomUUID();
sessionStorage.removeItem("tab");
addEventListener("pagehide", () => sessionStorage.setItem("tab", TAB));

export class Editor {
  cursor = 0;
  selection = null;
  /** An onset that is being dragged, as `{ time, to }`. */
  moving = null;
  /** While the mouse is down on the picture, the function that calls the drag off. */
  cancelDrag = null;
  /** Whether the view turns its pages with the playhead. Scrolling away ends that. */
  isFollowing = false;
  pending = 0;
  /** Whether an edit has got no reply, so that it is not known whether it is saved. */
  isUnanswered = false;
  isClosed = false;
  #queue = Promise.resolve();
  #failures = 0;

  constructor(number, name, saved, changed) {
    const span = Math.min(saved.duration, FIRST_SPAN / saved.slow);
    Object.assign(this, { path: `files/${number}`, name, changed, start: 0, span, recording: saved.recording });
    this.adopt(saved);
  }

  get end() {
    return this.start + this.span;
  }

  get isOnOnset() {
    return holds(this.onsets, this.cursor);
  }

  /** Whether the cursor is on a peak that waits for a decision: a doubtful one, or a rejected one. */
  get isOnQuestion() {
    return holds(this.saved.doubtful, this.cursor) || holds(this.saved.rejected, this.cursor);
  }

  /** What a check applies to. */
  get stretch() {
    return this.selection ?? [this.start, Math.min(this.end, this.saved.duration)];
  }

  /** Whether any of the time from `start` to `end` is in view. */
  shows(start, end = start) {
    return end >= this.start - 1e-6 && start <= this.end + 1e-6;
  }

  /** `action` is "undo" or "redo". */
  can(action) {
    return this.saved[action]?.tab === TAB;
  }

  clock(time) {
    return clock(time, this.saved.slow > 1 ? 4 : 3);
  }

  /** An edit in words, such as "delete at 0:01.250". */
  describe({ action, time, start, end, value, classes }) {
    if (classes) return `class at ${this.clock(time)}`;
    if (time !== undefined) return `${action} at ${this.clock(time)}`;
    if (start !== undefined) return `${action} from ${this.clock(start)} to ${this.clock(end)}`;
    return value === undefined ? action : `${action} of ${value}`;
  }

  adopt(saved) {
    this.saved = { ...this.saved, ...saved, threshold: saved.threshold ?? saved.usual };
    this.differences = Float64Array.from([...saved.missed, ...saved.rejected]).sort();
    /** The classes of each onset and marked peak, by its time. */
    this.classes = new Map(saved.classes);
    // The model's classes come first, and keep their numbers. Others are those of the user's labels.
    this.names = [...new Set([...saved.names, ...[...this.classes.values()].flat().sort()])];
    this.preview();
    hint("");
    tell("file", `${saved.earlier ? EARLIER : ""} ${saved.notice}`.trim());
  }

  /** Show a threshold at once, before the server has it. Without one, show what is saved. */
  preview(threshold) {
    const { own, peaks, detected } = this.saved;
    const reaching = () => peaks.filter(([, strength]) => strength >= threshold).map(([time]) => time);
    this.threshold = threshold ?? this.saved.threshold;
    this.detected = threshold === undefined ? detected : reaching();
    this.onsets = Float64Array.from(own.concat(this.detected)).sort();
    this.changed();
  }

  /** The scale of the strength and of the slider: `share` takes a level to 0..1, and `level` takes it back. */
  get scale() {
    const highest = Math.max(this.saved.range[1], this.saved.threshold);
    // Where peaks tower over the usual threshold, a root lifts it to a third of the height.
    const power = Math.min(Math.log(3) / Math.log(highest / this.saved.usual), 1) || 1;
    return {
      share: (level) => (Math.max(level, 0) / highest) ** power,
      level: (share) => highest * Math.max(share, 0) ** (1 / power),
    };
  }

  #fitted(span) {
    return Math.min(Math.max(span, SHORTEST_SPAN / this.saved.slow), this.saved.duration);
  }

  show(start, span = this.span) {
    this.span = this.#fitted(span);
    this.start = clamp(start, 0, this.saved.duration - this.span);
    this.changed();
  }

  /** Move the view at the user's wish, which playback then leaves alone. */
  scroll(start) {
    this.isFollowing = false;
    this.show(start);
  }

  zoom(factor, around) {
    const span = this.#fitted(this.span * factor);
    this.show(around - ((around - this.start) * span) / this.span, span);
  }

  /** Times are kept to the microsecond, as the server keeps them. */
  inside(time) {
    return Math.round(clamp(time, 0, this.saved.duration) * 1e6) / 1e6;
  }

  /** Put the cursor at `time` and bring it into view. A selection that it leaves is dropped. */
  goTo(time) {
    this.cursor = time;
    if (this.selection && (time < this.selection[0] || time > this.selection[1])) this.selection = null;
    this.isFollowing = false;
    this.reveal(time);
  }

  reveal(time) {
    const margin = 0.03 * this.span;
    this.show(time < this.start + margin || time > this.end - margin ? time - this.span / 2 : this.start);
  }

  /** Run `step` once all earlier ones are confirmed. If one fails, those that were to build on it are dropped. */
  inTurn(step) {
    const failures = this.#failures;
    this.pending++;
    this.#queue = this.#queue
      .then(() => failures === this.#failures && step())
      .catch(async (error) => {
        this.preview();
        if (error.status === 409) await this.#fetch().catch(() => {});
        this.#failures++;
        const dropped = this.pending > 1 ? ` Also dropped: the ${plural(this.pending - 1, "action")} after it.` : "";
        // After a lost reply, only a conflict shows that the first request was not saved either.
        const state = this.isUnanswered && error.status !== 409 ? "Perhaps not saved" : "Not saved";
        warn(`${state} in ${this.name}: ${error.edit ?? "an action"} (${error.message.replace(/\.$/, "")}).${dropped}`);
      })
      .finally(() => {
        this.pending--;
        this.isUnanswered = false;
        this.changed();
      });
    this.changed();
    return this.#queue;
  }

  /** Resolves when every edit so far is saved or refused. */
  settled() {
    return this.#queue;
  }

  /**
   * Save an edit, within a step of `inTurn`. The page shows it only when the server has saved it.
   * It is sent until there is a reply, and its `id` keeps the server from applying it twice.
   */
  async send(action, values) {
    const edit = { action, ...values, id: crypto.randomUUID(), revision: this.saved.revision, tab: TAB };
    for (;;) {
      const saved = await request(this.path, edit).catch((error) => {
        if (error.status) throw Object.assign(error, { edit: this.describe(edit) });
      });
      if (saved) return this.adopt(saved);
      this.isUnanswered = true;
      this.changed();
      await wait(RETRY_MILLISECONDS);
    }
  }

  /** Show what is on the disk, unless the user has begun an edit meanwhile: that one names what they saw. */
  reload() {
    const before = this.saved;
    return this.#fetch(() => this.saved === before && !this.pending && !this.cancelDrag && !this.isClosed);
  }

  async #fetch(isWanted = () => true) {
    const saved = await request(this.path);
    if (isWanted()) this.adopt(saved);
  }
}
