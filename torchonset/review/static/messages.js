// The banner over the picture. Each message has a topic, so that it can be withdrawn when it is no longer true.

import { $ } from "./common.js";

const messages = new Map();
const dismissed = new Set();

function show() {
  const texts = [...messages].filter(([topic]) => !dismissed.has(topic)).map(([, text]) => text);
  $("message").textContent = texts.join("\n");
  $("banner").hidden = !texts.length;
}

/** Replace the message on `topic`; no text withdraws it. A dismissed message does not return unchanged. */
export function tell(topic, text = "") {
  if ((messages.get(topic) ?? "") === text) return;
  if (text) messages.set(topic, text);
  else messages.delete(topic);
  dismissed.delete(topic);
  show();
}

/** The answer to one action. The next action or change withdraws it. */
export const hint = (text) => tell("hint", text);

/** Work that was not saved. Only the user withdraws this. */
export function warn(text) {
  const earlier = messages.get("unsaved")?.split("\n") ?? [];
  const kept = earlier.length < 4 ? earlier : [...earlier.slice(0, 2), "…"];
  tell("unsaved", [...kept, text].join("\n"));
}

export const hasWarning = () => messages.has("unsaved");

export function dismiss() {
  tell("unsaved");
  for (const topic of messages.keys()) dismissed.add(topic);
  show();
}
