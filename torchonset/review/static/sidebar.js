// The list of files and the fine-tuning panel. Names and messages are only ever set as text.

import { $, clock, length, plural, write } from "./common.js";

const STAGES = { preparing: "Preparing…", training: "Training…", scoring: "Scoring…", stopped: "Stopped." };

const rows = [];
let sortedFor;
/** The numbers of the files, as listed. */
export let order = [];

function rowFor(number, name) {
  const row = Object.assign(document.createElement("a"), { href: `#${number}`, title: name });
  row.append(...["span", "small", "b"].map((tag) => document.createElement(tag)));
  row.firstChild.textContent = name;
  return row;
}

function describe(file) {
  if (file.state === "waiting") return ["waiting", ""];
  if (file.state === "failed") return [file.message, "!"];
  const state = file.state === "edited" && file.checked ? `${length(file.checked)} checked` : file.state;
  const differences = file.differences ? ` · ${file.differences} differ` : "";
  const badge = file.state === "checked" ? "✓" : file.doubtful ? `${file.doubtful} ?` : "";
  return [`${clock(file.duration)} · ${state}${differences}${file.source && `\nlabels from ${file.source}`}`, badge];
}

export function showFiles({ files }, current) {
  files.forEach((file, number) => {
    const row = (rows[number] ??= rowFor(number, file.name));
    describe(file).forEach((text, index) => write(row.children[index + 1], text));
    row.className = file.state;
    row.setAttribute("aria-current", number === current);
  });
  const done = files.filter((file) => file.heard).length;
  write($("progress"), done < files.length ? `detecting, ${done} of ${files.length}` : "most doubtful first");
  const broken = files.filter((file) => file.state === "failed").length;
  write($("broken"), broken ? `${plural(broken, "file")} cannot be opened` : "");
  $("broken").onclick = () => document.querySelector("#files .failed").scrollIntoView();
  // Sorted as detection goes on, but not by edits, which would move the list under the user.
  const stage = files.map((file) => file.heard).join();
  if (stage === sortedFor) return;
  sortedFor = stage;
  const rank = (file) => ({ checked: 1, waiting: 2, failed: 3 })[file.state] ?? 0;
  const compare = (a, b) => rank(a) - rank(b) || b.doubtful - a.doubtful || b.differences - a.differences;
  order = [...files.keys()].sort((a, b) => compare(files[a], files[b]));
  for (const number of order) $("files").append(rows[number]);
}

export function showTuning({ files, tuning, tuned, model, title, start }) {
  const checked = files.filter((file) => file.checked);
  const seconds = checked.reduce((sum, file) => sum + file.checked, 0);
  const running = ["preparing", "training", "scoring"].includes(tuning.state);
  const advice = "Correct ten seconds or more, and mark them as checked.";
  write($("model"), title);
  const loaded = checked.filter((file) => file.source).length;
  const where = plural(checked.length, "file") + (loaded ? `, ${loaded} with labels from elsewhere` : "");
  write($("material"), seconds ? `${length(seconds)} checked in ${where}.` : advice);
  Object.assign($("tune"), { hidden: running, disabled: !seconds || tuning.state === "unknown" });
  $("running").hidden = !running;
  if (tuning.state === "training") $("steps").value = tuning.progress;
  else $("steps").removeAttribute("value");
  write($("tuning"), tuning.message ?? STAGES[tuning.state] ?? "");
  $("tuning").className = tuning.state;
  const isInUse = tuned?.model === model;
  $("result").hidden = !isInUse;
  $("resume").hidden = !tuned || isInUse || running;
  if (!tuned) return;
  write($("resume"), `Use ${tuned.title}`);
  write($("revert"), `Go back to ${start}`);
  write($("command"), tuned.command);
  $("measured").hidden = !tuned.held;
  if (tuned.held) showScores(tuned);
}

function showScores({ before, after, held, left_out: leftOut }) {
  write($("before"), before.toFixed(3));
  write($("after"), after.toFixed(3));
  $("after").className = after > before ? "better" : after < before ? "worse" : "";
  const caution = held.onsets < 30 ? ", so it is rough" : "";
  const sentences = [
    "F is 1 if every onset is found within 50\u00a0ms and none is false.",
    `Measured on ${plural(held.onsets, "onset")} of yours that training left out${caution}.`,
    leftOut.length ? `Not used, as unreadable: ${leftOut.join(", ")}.` : "",
  ];
  write($("held"), sentences.join(" "));
}
