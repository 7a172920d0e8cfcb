// What the keys and the buttons do.

import { $, clamp, firstFrom, holds } from "./common.js";
import { hint } from "./messages.js";

const KEYS = {
  " ": "play", r: "audition", l: "loop", k: "clicks", s: "speed", a: "add", t: "tap",
  delete: "remove", backspace: "remove", c: "check", u: "uncheck", escape: "deselect",
  n: "nextDoubt", "shift n": "previousDoubt", d: "nextDifference", "shift d": "previousDifference",
  arrowright: "next", arrowleft: "previous", "shift arrowright": "later", "shift arrowleft": "earlier",
  "ctrl shift arrowright": "muchLater", "ctrl shift arrowleft": "muchEarlier",
  ".": "moveLater", ",": "moveEarlier", ">": "moveMuchLater", "<": "moveMuchEarlier",
  arrowup: "raise", arrowdown: "lower", "ctrl z": "undo", "ctrl shift z": "redo", "ctrl y": "redo",
  "+": "zoomIn", "=": "zoomIn", "-": "zoomOut", 0: "zoomAll", pagedown: "pageOn", pageup: "pageBack",
  home: "home", end: "end", "]": "nextFile", "[": "previousFile", "?": "help",
};
// Seconds that are played before a peak, so that its attack is whole, and after it in an audition.
const BEFORE = 0.4;
const AFTER = 0.6;
// Seconds that stay checked around labels that cover only a part of the recording.
const MARGIN = 0.05;

/** The name of a key's command. Signs count by themselves, whatever a layout needs held to type them. */
export function commandOf(event) {
  const key = event.key.toLowerCase();
  const isSign = /^[^a-z]$/.test(key);
  const ctrl = (event.ctrlKey || event.metaKey) && !event.getModifierState("AltGraph");
  if (event.altKey && !isSign) return undefined;
  if (/^[1-9]$/.test(key) && !ctrl && !event.altKey) return "classify";
  return KEYS[`${ctrl ? "ctrl " : ""}${event.shiftKey && !isSign ? "shift " : ""}${key}`];
}

export function setThreshold(editor, value) {
  return editor.send("threshold", { value: Number(value.toPrecision(3)) });
}

export function remove(editor, time) {
  if (holds(editor.onsets, time) || holds(editor.saved.doubtful, time)) return editor.send("delete", { time });
  if (holds(editor.saved.rejected, time)) return hint("That one is deleted already. A makes it an onset again.");
  hint("There is no onset there to delete.");
}

export async function add(editor, time) {
  if (holds(editor.saved.own, time)) return hint("That onset is yours already.");
  await editor.send("add", { time });
  if (editor.saved.names.length && !editor.classes.has(time)) hint("The new onset has no class yet. Choose one for it.");
}

/** Zoom around the playhead if the view follows it, and otherwise around `time`. */
export function zoom(editor, player, factor, time) {
  editor.zoom(factor, editor.isFollowing && player.isPlaying ? player.position : time);
}

export function commandsFor(editor, player) {
  const { duration, slow } = editor.saved;
  const inTurn = (step) => () => editor.inTurn(step);
  const middle = () => (editor.shows(editor.cursor) ? editor.cursor : editor.start + editor.span / 2);

  /** Play the selection, or in a loop the view, or else from the cursor. Begin at `from` if that is in it. */
  function play(from) {
    const lead = Math.max(editor.cursor - (editor.isOnOnset || editor.isOnQuestion ? BEFORE / slow : 0), 0);
    const [start, end] = editor.selection ?? (player.loop ? editor.stretch : [Math.min(lead, from ?? lead), duration]);
    from ??= editor.selection ? start : lead;
    if (from < start || from >= end) from = start;
    if (!editor.shows(from)) editor.show(from - 0.02 * editor.span);
    editor.isFollowing = true;
    player.play(editor, [start, end], { from });
  }

  function audition() {
    editor.goTo(editor.cursor);
    const range = [editor.cursor - BEFORE / slow, editor.cursor + AFTER / slow].map((time) => editor.inside(time));
    player.play(editor, range, { isAudition: true });
  }

  /** After a change of speed or of looping. */
  function replay() {
    if (player.isAudition) audition();
    else if (player.isPlaying) play(player.position);
    editor.changed();
  }

  /** After the user has put the cursor or the selection elsewhere. */
  function playFromHere() {
    if (player.isAudition) player.stop();
    else if (player.isPlaying) play();
  }

  function goTo(time) {
    editor.goTo(time);
    if (!editor.selection) playFromHere();
  }

  function neighbour(times, direction) {
    const index = direction > 0 ? firstFrom(times, editor.cursor + 1e-7) : firstFrom(times, editor.cursor) - 1;
    return times.at(index % times.length);
  }

  function visit(times, direction, none) {
    if (!times.length) return hint(none);
    editor.selection = null;
    editor.cursor = neighbour(times, direction);
    audition();
  }

  /** Run `edit` only if what it acts on is in view. Otherwise show that, and change nothing. */
  function ifShown([start, end], edit) {
    if (editor.shows(start, end)) return edit();
    player.stop();
    editor.show(start - editor.span / 2);
    hint("That was out of view, so nothing was changed. Press again to do it here.");
  }

  /** Make the command for an edit at the cursor. If playback has carried the view away, the view comes back. */
  const atCursor = (edit) => (...values) => {
    const isCarriedAway = player.isPlaying && editor.isFollowing;
    editor.inTurn(() => {
      if (isCarriedAway && !editor.shows(editor.cursor)) editor.goTo(editor.cursor);
      return ifShown([editor.cursor], () => edit(...values));
    });
  };
  const stepCursor = (seconds) => inTurn(() => editor.goTo(editor.inside(editor.cursor + seconds / slow)));
  const moveOnset = (seconds) =>
    atCursor(async () => {
      if (!editor.isOnOnset) return hint("The cursor is on no onset. The arrow keys go to one.");
      const to = editor.inside(editor.cursor + seconds / slow);
      if (holds(editor.onsets, to)) return hint("It can go no further that way.");
      await editor.send("move", { time: editor.cursor, to });
      editor.cursor = to;
      editor.reveal(to);
    });

  function mark(action) {
    const [start, end] = editor.stretch.map((time) => editor.inside(time));
    ifShown([start, end], () =>
      editor.inTurn(async () => {
        await editor.send(action, { start, end });
        editor.selection = null;
      }));
  }

  /** Undo or redo, and show what that changed. */
  async function travel(action) {
    const step = editor.saved[action];
    const refusal = step ? "The last edit was made in another tab." : `Nothing to ${action}.`;
    if (!editor.can(action)) return hint(refusal);
    await editor.send(action);
    const time = (action === "redo" ? step.to : undefined) ?? step.time ?? step.start;
    if (time !== undefined) editor.goTo(time);
    if (step.start !== undefined) editor.selection = [step.start, step.end];
    hint(`${action === "undo" ? "Undone" : "Redone"}: ${editor.describe(step)}.`);
  }

  function stepThreshold(direction) {
    const [low, high] = editor.saved.range;
    const step = Math.max(low / 2, editor.threshold / 20);
    return setThreshold(editor, clamp(editor.threshold + direction * step, low, high));
  }

  /** The cursor comes along, as in a text editor. */
  function turnPage(direction) {
    editor.scroll(editor.start + direction * 0.9 * editor.span);
    if (!editor.shows(editor.cursor)) editor.cursor = editor.inside(editor.start + 0.05 * editor.span);
  }

  const onsets = (direction) => inTurn(() => editor.onsets.length && goTo(neighbour(editor.onsets, direction)));
  const doubts = (direction) =>
    inTurn(() => visit(editor.saved.doubtful, direction, "No doubtful onset is left in this file."));
  const differences = (direction) =>
    inTurn(() => visit(editor.differences, direction, "You and the model agree in this file."));
  return {
    play: () => (player.isPlaying ? player.stop() : play()),
    playFromHere,
    audition: inTurn(audition),
    loop() {
      player.loop = !player.loop;
      replay();
    },
    clicks() {
      player.clicks = !player.clicks;
      editor.changed();
    },
    speed(index = ($("speed").selectedIndex + 1) % $("speed").length) {
      $("speed").selectedIndex = index;
      player.slow = Number($("speed").value);
      replay();
    },
    add: atCursor(() => add(editor, editor.cursor)),
    tap() {
      if (!player.isPlaying) return hint("T adds an onset at the playhead, so play first. A adds one at the cursor.");
      const time = editor.inside(player.position);
      editor.inTurn(() => add(editor, time));
    },
    classify: atCursor((number) => {
      const name = editor.names[number - 1];
      if (name === undefined) return hint(`There is no class ${number}.`);
      if (!editor.isOnOnset && !editor.isOnQuestion) return hint("The cursor is on no onset. The arrow keys go to one.");
      return editor.send("add", { time: editor.cursor, classes: [name] });
    }),
    remove: atCursor(() => remove(editor, editor.cursor)),
    undo: inTurn(() => travel("undo")),
    redo: inTurn(() => travel("redo")),
    check: () => mark("check"),
    uncheck: () => mark("uncheck"),
    setAside: inTurn(() => editor.send("set aside")),
    keep: inTurn(() => editor.send("keep")),
    /** Give what lies before the user's first onset and after their last back to the model. */
    uncheckOutside: inTurn(async () => {
      const [first = duration, last = duration] = [editor.saved.own[0], editor.saved.own.at(-1)];
      const sides = [[0, first - MARGIN / slow], [last + MARGIN / slow, duration]];
      for (const [start, end] of sides) if (start < end) await editor.send("uncheck", { start, end });
    }),
    deselect() {
      editor.selection = null;
      editor.changed();
    },
    next: onsets(1),
    previous: onsets(-1),
    nextDoubt: doubts(1),
    previousDoubt: doubts(-1),
    nextDifference: differences(1),
    previousDifference: differences(-1),
    later: stepCursor(0.001),
    earlier: stepCursor(-0.001),
    muchLater: stepCursor(0.01),
    muchEarlier: stepCursor(-0.01),
    moveLater: moveOnset(0.001),
    moveEarlier: moveOnset(-0.001),
    moveMuchLater: moveOnset(0.01),
    moveMuchEarlier: moveOnset(-0.01),
    raise: inTurn(() => stepThreshold(1)),
    lower: inTurn(() => stepThreshold(-1)),
    zoomIn: () => zoom(editor, player, 0.5, middle()),
    zoomOut: () => zoom(editor, player, 2, middle()),
    zoomAll: () => editor.show(0, Infinity),
    pageOn: inTurn(() => turnPage(1)),
    pageBack: inTurn(() => turnPage(-1)),
    home: inTurn(() => goTo(0)),
    end: inTurn(() => goTo(editor.inside(Infinity))),
  };
}
