// The messages below the picture. Each has a topic, so that it can be withdrawn when it is no longer true.

import { $ } from "./common.js";

const messages = new Map();
const dismissed = new Set();

function show() {
  const texts = [...messages].filter(([topic]) => !dismissed.has(topic)).map(([, text]) => text);
  // The newest comes first, as there is room for only two lines before they scroll.
  $("message").textContent = texts.reverse().join("\n");
  $("banner").hidden = !texts.length;
}

/** Replace the message on `topic`; no text withdraws it. A dismissed message does not return unchanged. */
export function tell(topic, text = "") {
  if ((messages.get(topic) ?? "") === text) return;
  messages.delete(topic);
  if (text) messages.set(topic, text);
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
