// The header and the two bars of buttons, which show the state of the open recording.

import { isTapping } from "./commands.js";
import { $, holds, plural, write } from "./common.js";
import { hasWarning } from "./messages.js";

// The server plays at most this many times slower.
const SLOWEST = 100;

function savingState({ pending, saved }) {
  if (pending) return ["Saving…", ""];
  if (hasWarning()) return ["An edit was not saved", "bad"];
  if (saved.saved) return [`✓ Saved in ${saved.source}`, "good"];
  return [saved.source && `Labels from ${saved.source}`, ""];
}

function addLabel(editor, player) {
  if (isTapping(editor, player)) return "Add at playhead";
  return editor.isOnQuestion || editor.isOnOnset ? "Confirm" : "Add";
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
  write($("saved"), text);
  write($("time"), times.map((time) => editor.clock(time)).join(" – "));
  write($("level"), level);
  write($("play"), playhead === null ? "Play" : "Stop");
  write($("add").firstChild, addLabel(editor, player));
  write($("check").firstChild, selection ? "Mark selection checked" : "Mark view checked");
  Object.assign($("saved"), { className, title: saved.saved });
  $("aside").hidden = Boolean(saved.saved) || !saved.source;
  const [min, max] = saved.range.map(scale.share);
  Object.assign($("threshold"), { min, max, value: scale.share(editor.threshold), ariaValueText: level });
  for (const name of ["loop", "clicks"]) $(name).setAttribute("aria-pressed", player[name]);
  const usable = {
    add: isTapping(editor, player) || !holds(saved.own, cursor),
    remove: editor.isOnOnset || holds(saved.doubtful, cursor),
    undo: editor.can("undo"), redo: editor.can("redo"), uncheck: saved.checked.length,
    doubt: saved.doubtful.length, difference: editor.differences.length,
  };
  for (const [id, isUsable] of Object.entries(usable)) $(id).disabled = !isUsable;
}
