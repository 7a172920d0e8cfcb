// Opening files, keeping the page in step with the server, and wiring the controls.

import { commandOf, commandsFor, setThreshold } from "./commands.js";
import { $, request } from "./common.js";
import { listSpeeds, showControls } from "./controls.js";
import { Editor } from "./editor.js";
import { dismiss, hint, tell } from "./messages.js";
import { draw, readTheme } from "./picture.js";
import { Player } from "./player.js";
import { watchPointer } from "./pointer.js";
import { order, showFiles, showTuning } from "./sidebar.js";
import { Tiles } from "./tiles.js";

const ONCE = ["play", "loop", "clicks", "add", "tap", "remove", "classify", "check", "uncheck"];

const player = new Player(changed);
const anytime = {
  help: () => $("help").showModal(),
  nextFile: () => stepFile(1),
  previousFile: () => stepFile(-1),
};
let status, current, editor, tiles, opening, frame, isStale, isReloading;
/** Why the current file is not open, if it failed to, and the revision of its labels at that time. */
let failure;
let lastPlayhead = null;
let commands = anytime;

/** Draw the page again before the next frame. */
function changed() {
  isStale = true;
  frame ??= requestAnimationFrame(render);
}

function render() {
  const playhead = player.position;
  if (editor && editor.recording !== editor.saved.recording) open();
  if (editor && playhead !== lastPlayhead) turnPage(playhead);
  if (editor && (isStale || playhead !== lastPlayhead)) {
    if (tiles?.editor !== editor || tiles.model !== editor.saved.model) tiles = new Tiles(editor, changed);
    showControls(editor, player, playhead);
    draw(editor, tiles, playhead);
  }
  [isStale, lastPlayhead] = [false, playhead];
  frame = playhead === null ? null : requestAnimationFrame(render);
}

/** The view follows the playhead, and comes back to the cursor when playback runs out. */
function turnPage(playhead) {
  if (!editor.isFollowing || editor.cancelDrag) return;
  if (playhead !== null && !editor.shows(playhead)) editor.show(playhead - 0.02 * editor.span);
  if (playhead === null && player.hasRunOut && !editor.shows(editor.cursor)) editor.reveal(editor.cursor);
}

function cover(text, error) {
  $("reason").textContent = error?.answers?.includes("keep") ? `${text}. Use the labels all the same?` : text;
  for (const button of $("answers").children) button.hidden = !error?.answers?.includes(button.value);
  Object.assign($("cover"), { className: error && $("keep").hidden ? "failed" : "", hidden: !text });
  for (const bar of document.querySelectorAll(".bar")) bar.inert = Boolean(text);
}

/** Open the file that the address names. With `edit`, apply that to it first. */
async function open(edit) {
  const [number, left] = [Number(location.hash.slice(1)), editor];
  const chosen = (current = number in status.files ? number : 0);
  const { name } = status.files[current];
  opening?.abort();
  const { signal } = (opening = new AbortController());
  player.stop();
  [editor, failure, commands] = [null, null, anytime];
  document.title = `${name} · torchonset review`;
  $("name").firstChild.textContent = $("name").title = name;
  $("counts").textContent = $("saved").textContent = "";
  $("aside").hidden = $("save").hidden = $("again").hidden = true;
  cover("Detecting…");
  showFiles(status, current);
  document.querySelector('#files [aria-current="true"]').scrollIntoView({ block: "nearest" });
  try {
    await left?.settled();
    if (left) left.isClosed = true;
    for (const topic of ["hint", "file", "picture"]) tell(topic);
    if (edit) await request(`files/${chosen}`, edit);
    const saved = await request(`files/${current}`, undefined, signal);
    if (signal.aborted) return;
    editor = new Editor(current, name, saved, changed);
    commands = { ...anytime, ...commandsFor(editor, player) };
    listSpeeds(saved.slow, player);
    watchPointer(editor, player, commands.playFromHere, signal);
    cover("");
    $("picture").focus();
  } catch (error) {
    if (signal.aborted) return;
    failure = { error };
    cover(error.message, error);
  }
}

function stepFile(direction) {
  const index = current === undefined ? Math.min(direction, 0) : order.indexOf(current) + direction;
  location.hash = order.at(index % order.length);
}

/** Without a choice in the address, wait until it is known which file is the most doubtful. */
function openFirst() {
  if (!location.hash && status.files.length > 1 && !status.files.every((file) => file.model)) {
    return cover("Detecting. The most doubtful file opens when all are done; or choose one now.");
  }
  if (!location.hash) history.replaceState(null, "", `#${order[0]}`);
  open();
}

/** Take up what another tab, another program or a new model has changed in the open file. */
async function follow(revision) {
  if (failure) {
    failure.revision ??= revision;
    if (failure.revision !== revision || !failure.error.status) open();
    return;
  }
  const shown = editor;
  if (!shown || shown.saved.revision === revision || shown.pending || isReloading) return;
  const isNewModel = shown.saved.model !== status.model;
  if (isNewModel) {
    player.stop();
    cover("Detecting with the new model…");
  }
  isReloading = true;
  // Opening it again shows the reason, if it can no longer be read.
  await shown.reload().catch((error) => error.status && shown === editor && open());
  isReloading = false;
  if (shown === editor) cover("");
}

async function update() {
  const asked = current;
  try {
    status = await request(`status?open=${asked ?? ""}`);
  } catch (error) {
    tell("connection", error.message);
    if (status) showTuning({ ...status, tuning: { state: "unknown" } });
    return;
  }
  tell("connection");
  showFiles(status, current);
  showTuning(status);
  if (current === undefined) openFirst();
  else if (asked === current) follow(status.revision);
}

async function poll() {
  await update();
  setTimeout(poll, 500 + (status?.files.length ?? 0));
}

function run(command, ...values) {
  if (!command) return;
  hint("");
  command(...values);
}

/** Ask the server for something once the edits so far are saved, and show the outcome. */
async function ask(path) {
  await editor?.settled();
  await request(path, {}).catch((error) => hint(error.message));
  await update();
}

$("tune").onclick = () => ask("tuning/start");
$("stop").onclick = () => ask("tuning/stop");
$("model").onchange = () => {
  $("picture").focus();
  ask(`model?identity=${encodeURIComponent($("model").value)}`);
};
$("details").onclick = () => $("tuned").showModal();
$("copy").onclick = () => navigator.clipboard.writeText($("command").textContent);
for (const button of $("answers").children) {
  button.onclick = async () => {
    await open({ action: button.value });
    if (button.id === "part") commands.uncheckOutside?.();
  };
}
$("class").onchange = () => {
  run(commands.classify, $("class").selectedIndex);
  $("class").selectedIndex = 0;
  $("picture").focus();
};
$("dismiss").onclick = () => {
  dismiss();
  changed();
};
$("speed").onchange = () => {
  commands.speed($("speed").selectedIndex);
  $("picture").focus();
};
$("threshold").oninput = () => editor.preview(editor.scale.level($("threshold").valueAsNumber));
$("threshold").onchange = () => {
  const [edited, value] = [editor, editor.scale.level($("threshold").valueAsNumber)];
  edited.inTurn(() => setThreshold(edited, value));
};
$("threshold").onpointerup = () => $("picture").focus();

const hasDialog = () => document.querySelector("dialog[open]") !== null;

addEventListener("click", (event) => {
  const button = event.target.closest("button");
  // After a click of the mouse, Space plays, and does not press the button again.
  if (button && event.detail && !hasDialog()) $("picture").focus();
  run(commands[button?.dataset.command]);
});
addEventListener("keydown", (event) => {
  // During a drag, Esc calls it off, and other keys would change what is being dragged.
  if (editor?.cancelDrag) return event.key === "Escape" ? editor.cancelDrag() : undefined;
  // Under the cover, the recording cannot be seen.
  const name = commandOf(event);
  const command = ($("cover").hidden ? commands : anytime)[name];
  // A control that has the focus keeps the keys that work it.
  const owners = event.key === " " ? "button, select" : /^(Arrow|Home|End|Page)/.test(event.key) && "input, select";
  if (!command || hasDialog() || (owners && event.target.matches(owners))) return;
  event.preventDefault();
  // A key that is held repeats only what moves by steps.
  if (event.repeat && (editor?.pending || ONCE.includes(name))) return;
  run(command, ...(name === "classify" ? [Number(event.key)] : []));
});
addEventListener("hashchange", () => status && open());
addEventListener("beforeunload", (event) => editor?.pending && event.preventDefault());
// Browsers slow the timers of a hidden tab.
document.addEventListener("visibilitychange", () => document.hidden || update());
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  readTheme();
  changed();
});
new ResizeObserver(changed).observe($("picture"));
readTheme();
poll();
