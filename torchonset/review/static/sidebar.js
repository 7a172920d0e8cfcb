// The list of files and the fine-tuning panel. Names and messages are only ever set as text.

import { $, clock, length, plural, setOptions, write } from "./common.js";

const STAGES = { preparing: "Preparing…", training: "Training…", scoring: "Scoring…", stopped: "Stopped." };

const rows = [];
let sortedFor;
/** The numbers of the files, as listed. */
export let order = [];

const isForeign = (file) => file.source && !file.saved;

function rowFor(number, name) {
  const row = Object.assign(document.createElement("a"), { href: `#${number}`, title: name });
  row.append(...["span", "small", "b"].map((tag) => document.createElement(tag)));
  row.firstChild.textContent = name;
  return row;
}

function describe(file) {
  if (file.state === "waiting") return ["waiting", ""];
  if (file.message) return [file.message, file.state === "asking" ? "?" : "!"];
  const state = file.state === "edited" && file.checked ? `${length(file.checked)} checked` : file.state;
  const differences = file.differences ? ` · ${file.differences} differ` : "";
  const badge = file.state === "checked" ? "✓" : file.doubtful ? `${file.doubtful} ?` : "";
  // The labels' name mostly repeats the recording's, so the end of a long one is enough.
  const source = isForeign(file) ? `\nlabels from ${file.source.replace(/^.{2,}(.{14})$/u, "…$1")}` : "";
  return [`${clock(file.duration)} · ${state}${differences}${source}`, badge];
}

export function showFiles({ files, model }, current) {
  files.forEach((file, number) => {
    const row = (rows[number] ??= rowFor(number, file.name));
    describe(file).forEach((text, index) => write(row.children[index + 1], text));
    row.className = file.state;
    row.setAttribute("aria-current", number === current);
  });
  const done = files.filter((file) => file.model === model).length;
  write($("progress"), done < files.length ? `detecting, ${done} of ${files.length}` : "most doubtful first");
  const broken = files.filter((file) => file.state === "failed").length;
  write($("broken"), broken ? `${plural(broken, "file")} cannot be opened` : "");
  $("broken").onclick = () => document.querySelector("#files .failed").scrollIntoView();
  // Sorted as detection goes on, but not by edits, which would move the list under the user.
  const stage = files.map((file) => file.model).join();
  if (stage === sortedFor) return;
  sortedFor = stage;
  const rank = (file) => ({ asking: 1, checked: 2, waiting: 3, failed: 4 })[file.state] ?? 0;
  const compare = (a, b) => rank(a) - rank(b) || b.doubtful - a.doubtful || b.differences - a.differences || 0;
  order = [...files.keys()].sort((a, b) => compare(files[a], files[b]));
  for (const number of order) $("files").append(rows[number]);
}

export function showTuning({ files, tuning, model, models, scores, command }) {
  const checked = files.filter((file) => file.checked);
  const seconds = checked.reduce((sum, file) => sum + file.checked, 0);
  const running = ["preparing", "training", "scoring"].includes(tuning.state);
  const advice = "Correct ten seconds or more, and mark them as checked.";
  setOptions($("model"), models);
  if ($("model").value !== model) $("model").value = model;
  const loaded = checked.filter(isForeign).length;
  const where = plural(checked.length, "file") + (loaded ? `, ${loaded} with labels from elsewhere` : "");
  write($("material"), seconds ? `${length(seconds)} checked in ${where}.` : advice);
  $("tune").disabled = running || !seconds || tuning.state === "unknown";
  $("stop").disabled = !running;
  $("steps").hidden = !running;
  if (tuning.state === "training") $("steps").value = tuning.progress;
  else $("steps").removeAttribute("value");
  write($("tuning"), tuning.message ?? STAGES[tuning.state] ?? "");
  $("tuning").className = tuning.state;
  $("result").hidden = !command;
  write($("command"), command ?? "");
  $("scores").hidden = $("held").hidden = !scores;
  if (scores) showScores(scores);
}

function showScores({ before, after, held, left_out: leftOut }) {
  write($("before"), before.toFixed(3));
  write($("after"), after.toFixed(3));
  $("after").className = after > before ? "better" : after < before ? "worse" : "";
  const caution = held.onsets < 30 ? ", so it is rough" : "";
  const sentences = [
    `F was ${before.toFixed(3)} before fine-tuning, and is ${after.toFixed(3)} after it.`,
    "It is 1 if every onset is found within 50\u00a0ms and none is false.",
    `It was measured on ${plural(held.onsets, "onset")} of yours that training left out${caution}.`,
    leftOut.length ? `These could not be used, as the list of files explains: ${leftOut.join(", ")}.` : "",
  ];
  write($("held"), sentences.join(" "));
}
