// What the mouse does on the picture and on the map.

import { add, remove, setThreshold, zoom } from "./commands.js";
import { $, between, clamp, holds } from "./common.js";
import { hint } from "./messages.js";
import { RULER, layout } from "./picture.js";

// In pixels: how near counts as on a line, and how far a press must move to be a drag.
const REACH = 5;
const SLACK = 3;
const CURSORS = { selection: "text", threshold: "ns-resize", onset: "ew-resize" };

/** Call `placed` after a click or a new selection. Ends when `signal` says that the recording is closed. */
export function watchPointer(editor, player, placed, signal) {
  const [picture, map] = [$("picture"), $("map")];
  const on = (canvas, type, handler) => canvas.addEventListener(type, handler, { signal, passive: false });
  const timeAt = (event) => editor.inside(layout(editor).time(event.offsetX));
  let drag = null;
  /** What the first click of a double click was aimed at. Playback may move the view before the second. */
  let aim;

  /** The nearest line of any kind, if one is within reach. The ruler has no lines, and nor has a crowded view. */
  function markAt(event) {
    const at = layout(editor);
    if (event.offsetY < RULER || at.isCrowded) return undefined;
    const distance = (time) => Math.abs(at.x(time) - event.offsetX);
    return [editor.onsets, editor.saved.doubtful, editor.saved.rejected]
      .flatMap((times) => [...between(times, at.time(event.offsetX - REACH), at.time(event.offsetX + REACH))])
      .sort((a, b) => distance(a) - distance(b))[0];
  }

  /** What a drag from here takes hold of. With Shift, it always selects. */
  function gripAt(event) {
    if (event.shiftKey) return "selection";
    if (Math.abs(event.offsetY - layout(editor).y(editor.threshold)) <= REACH) return "threshold";
    return holds(editor.onsets, markAt(event) ?? -1) ? "onset" : "selection";
  }

  /** The time that a double click or a right click edits, or else why it edits nothing. */
  function aimAt(event) {
    if (event.offsetY < RULER) return { refusal: "The ruler only selects. Click below it to edit." };
    if (layout(editor).isCrowded) return { refusal: "The onsets are too close together to aim at. Zoom in first." };
    return { time: markAt(event) ?? timeAt(event) };
  }

  /** Why a dragged onset cannot be dropped where it is, if it cannot. */
  function refusalOf({ time, to }, event) {
    const at = layout(editor);
    if (event.offsetX < 0 || event.offsetX > at.width) return "It was dropped outside the picture, so it stays where it was.";
    const others = between(editor.onsets, at.time(at.x(to) - REACH), at.time(at.x(to) + REACH));
    if (others.some((other) => other !== time)) return "There is an onset there already, so it stays where it was.";
  }

  function cancelDrag() {
    if (!drag) return;
    Object.assign(editor, drag.before, { moving: null, cancelDrag: null });
    drag = null;
    editor.preview();
  }

  on(picture, "pointerdown", (event) => {
    hint("");
    if (event.button) return;
    picture.setPointerCapture(event.pointerId);
    const [{ offsetX: x, offsetY: y }, { cursor, selection }] = [event, editor];
    drag = { grip: gripAt(event), x, y, time: timeAt(event), mark: markAt(event), before: { cursor, selection } };
    editor.cancelDrag = cancelDrag;
  });

  on(picture, "pointermove", (event) => {
    picture.style.cursor = CURSORS[drag?.grip ?? gripAt(event)];
    if (!drag) return;
    drag.moved ||= Math.abs(drag.grip === "threshold" ? event.offsetY - drag.y : event.offsetX - drag.x) > SLACK;
    if (!drag.moved) return;
    if (drag.grip === "threshold") editor.preview(clamp(layout(editor).level(event.offsetY), ...editor.saved.range));
    else if (drag.grip === "selection") editor.selection = [drag.time, timeAt(event)].sort((a, b) => a - b);
    else {
      editor.cursor = drag.mark;
      editor.moving = { time: drag.mark, to: editor.inside(drag.mark + timeAt(event) - drag.time) };
    }
    editor.changed();
  });

  on(picture, "pointerup", (event) => {
    if (!drag) return;
    const [{ grip, moved, mark, time }, { moving, threshold, selection }] = [drag, editor];
    const refusal = moved && grip === "onset" && refusalOf(moving, event);
    if (refusal || (moved && grip === "onset" && moving.to === moving.time)) {
      cancelDrag();
      return hint(refusal || "");
    }
    drag = editor.cancelDrag = null;
    if (!moved) {
      // A click inside the selection keeps it, and a loop plays on.
      const isInside = selection && selection[0] <= time && time <= selection[1];
      if (!isInside) editor.selection = null;
      editor.inTurn(() => {
        editor.cursor = mark ?? time;
        if (!isInside) placed();
      });
    } else if (grip === "selection") {
      if (selection[1] - selection[0] < 0.001 / editor.saved.slow) editor.selection = null;
      editor.inTurn(() => {
        editor.cursor = selection[0];
        placed();
      });
    } else if (grip === "threshold") editor.inTurn(() => setThreshold(editor, threshold));
    else {
      const move = async () => {
        await editor.send("move", moving);
        editor.cursor = moving.to;
      };
      editor.inTurn(move).then(() => editor.moving === moving && (editor.moving = null));
    }
  });

  on(picture, "pointercancel", cancelDrag);

  on(picture, "mousedown", (event) => {
    if (event.detail < 2) aim = aimAt(event);
  });

  on(picture, "dblclick", () => {
    const { time, refusal } = aim;
    if (refusal) return hint(refusal);
    editor.inTurn(() => add(editor, (editor.cursor = time)));
  });

  on(picture, "contextmenu", (event) => {
    event.preventDefault();
    const { time, refusal } = aimAt(event);
    if (refusal) hint(refusal);
    else if (!drag) editor.inTurn(() => remove(editor, time));
  });

  on(picture, "wheel", (event) => {
    event.preventDefault();
    const [right, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 30 : 1));
    if (event.shiftKey || Math.abs(right) > Math.abs(down)) editor.scroll(layout(editor).time(right || down));
    // A pinch comes as a wheel with Ctrl, in small steps.
    else zoom(editor, player, Math.exp(clamp(down * (event.ctrlKey ? 0.01 : 0.003), -0.5, 0.5)), timeAt(event));
  });

  const centre = (event) => editor.scroll((event.offsetX / map.clientWidth) * editor.saved.duration - editor.span / 2);
  on(map, "pointerdown", (event) => {
    map.setPointerCapture(event.pointerId);
    centre(event);
  });
  on(map, "pointermove", (event) => map.hasPointerCapture(event.pointerId) && centre(event));
}
