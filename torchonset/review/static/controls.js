// The header and the two bars of buttons, which show the state of the open recording. No label ever changes.

import { $, holds, plural, setOptions, write } from "./common.js";
import { hasWarning } from "./messages.js";

// The server plays at most this many times slower.
const SLOWEST = 100;

function savingState({ pending, isUnanswered, saved }) {
  if (isUnanswered) return ["No reply: the last edit may not be saved", "bad"];
  if (pending) return ["Saving…", ""];
  if (hasWarning()) return ["An edit was not saved", "bad"];
  if (!saved.saved) return [saved.source && `Labels from ${saved.source}`, ""];
  return saved.differs ? [`Other onsets are in ${saved.source}`, "bad"] : [`✓ Saved in ${saved.source}`, "good"];
}

/** The menu shows the classes of the onset at the cursor, and offers all the others. */
function showClasses({ names, classes, cursor, isOnOnset, isOnQuestion }) {
  const isOnMark = isOnOnset || isOnQuestion;
  const current = (isOnMark && classes.get(cursor)?.join(" + ")) || "No class";
  setOptions($("class"), [[0, current], ...names.map((name, index) => [index + 1, `${index + 1}  ${name}`])]);
  $("class").options[0].hidden = true;
  Object.assign($("class"), { hidden: !names.length, disabled: !isOnMark });
}

/** Offer the speed of `--slow`, and slower ones. */
export function listSpeeds(slow, player) {
  if ($("speed").length) return;
  const factors = [1, 2, 4, 8].map((factor) => factor * slow).filter((factor) => factor <= SLOWEST);
  $("speed").append(...factors.map((factor) => new Option(factor > 1 ? `1/${factor}×` : "1×", factor)));
  player.slow = slow;
}

export function showControls(editor, player, playhead) {
  const { saved, cursor, selection, scale } = editor;
  const counts = [plural(editor.onsets.length, "onset"), `${saved.doubtful.length} doubtful`];
  if (editor.differences.length) counts.push(plural(editor.differences.length, "difference"));
  const [text, className] = savingState(editor);
  const position = player.isAudition ? cursor : playhead;
  const times = position === null && selection ? selection : [position ?? editor.moving?.to ?? cursor];
  const level = String(Number(editor.threshold.toPrecision(3)));
  write($("counts"), counts.join(" · "));
  showClasses(editor);
  write($("saved"), text);
  write($("time"), times.map((time) => editor.clock(time)).join(" – "));
  write($("level"), level);
  Object.assign($("saved"), { className, title: saved.saved });
  $("aside").hidden = Boolean(saved.saved) || !saved.source;
  $("save").hidden = !(saved.saved && saved.differs);
  $("again").hidden = !saved.earlier;
  const [min, max] = saved.range.map(scale.share);
  Object.assign($("threshold"), { min, max, value: scale.share(editor.threshold), ariaValueText: level });
  const pressed = { play: player.isPlaying, loop: player.loop, clicks: player.clicks };
  for (const [id, isPressed] of Object.entries(pressed)) $(id).setAttribute("aria-pressed", isPressed);
  const usable = {
    add: !holds(saved.own, cursor), tap: player.isPlaying,
    remove: editor.isOnOnset || holds(saved.doubtful, cursor),
    undo: editor.can("undo"), redo: editor.can("redo"), uncheck: saved.checked.length,
    doubt: saved.doubtful.length, difference: editor.differences.length,
  };
  for (const [id, isUsable] of Object.entries(usable)) $(id).disabled = !isUsable;
}
