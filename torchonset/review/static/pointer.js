// What the mouse does on the picture and on the map.

import { add, remove, setThreshold } from "./commands.js";
import { $, between, clamp, holds } from "./common.js";
import { hint } from "./messages.js";
import { layout } from "./picture.js";

// In pixels: how near counts as on a line, and how far a press must move to be a drag.
const REACH = 5;
const SLACK = 3;
const CURSORS = { selection: "text", threshold: "ns-resize", onset: "ew-resize" };

/** Call `placed` after a click or a new selection. Ends when `signal` says that the recording is closed. */
export function watchPointer(editor, placed, signal) {
  const [picture, map] = [$("picture"), $("map")];
  const on = (canvas, type, handler) => canvas.addEventListener(type, handler, { signal, passive: false });
  const timeAt = (event) => editor.inside(layout(editor).time(event.offsetX));
  let drag = null;

  /** The nearest line of any kind, if one is within reach. */
  function markAt(event) {
    const at = layout(editor);
    const distance = (time) => Math.abs(at.x(time) - event.offsetX);
    return [editor.onsets, editor.saved.doubtful, editor.saved.rejected]
      .flatMap((times) => [...between(times, at.time(event.offsetX - REACH), at.time(event.offsetX + REACH))])
      .sort((a, b) => distance(a) - distance(b))[0];
  }

  /** The ruler and Shift always select, as does a view too crowded to aim in. */
  function gripAt(event) {
    const at = layout(editor);
    if (event.offsetY < 22 || event.shiftKey) return "selection";
    if (Math.abs(event.offsetY - at.y(editor.threshold)) <= REACH) return "threshold";
    const crowded = between(editor.onsets, editor.start, editor.end).length > at.width / 6;
    return !crowded && holds(editor.onsets, markAt(event) ?? -1) ? "onset" : "selection";
  }

  function cancelDrag() {
    if (!drag) return;
    Object.assign(editor, drag.before, { moving: null, cancelDrag: null });
    drag = null;
    editor.preview(editor.saved.threshold);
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

  on(picture, "pointerup", () => {
    if (!drag) return;
    const [{ grip, moved, mark, time }, { moving, threshold, selection }] = [drag, editor];
    drag = editor.cancelDrag = null;
    if (!moved || grip === "selection") {
      if (!moved || selection[1] - selection[0] < 0.001 / editor.saved.slow) editor.selection = null;
      editor.inTurn(() => {
        editor.cursor = moved ? selection[0] : (mark ?? time);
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

  on(picture, "dblclick", (event) => {
    const time = markAt(event) ?? timeAt(event);
    editor.inTurn(() => add(editor, time));
  });

  on(picture, "contextmenu", (event) => {
    event.preventDefault();
    const time = markAt(event);
    if (time !== undefined && !drag) editor.inTurn(() => remove(editor, time));
  });

  on(picture, "wheel", (event) => {
    event.preventDefault();
    const [right, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 30 : 1));
    if (event.shiftKey || Math.abs(right) > Math.abs(down)) editor.show(layout(editor).time(right || down));
    // A pinch comes as a wheel with Ctrl, in small steps.
    else editor.zoom(Math.exp(clamp(down * (event.ctrlKey ? 0.01 : 0.003), -0.5, 0.5)), timeAt(event));
  });

  const centre = (event) => editor.show((event.offsetX / map.clientWidth) * editor.saved.duration - editor.span / 2);
  on(map, "pointerdown", (event) => {
    map.setPointerCapture(event.pointerId);
    centre(event);
  });
  on(map, "pointermove", (event) => map.hasPointerCapture(event.pointerId) && centre(event));
}
