// Talking to the server, and small helpers.

export const $ = (id) => document.getElementById(id);
export const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
export const wait = (milliseconds) => new Promise((done) => setTimeout(done, milliseconds));
export const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** GET, or with `body` POST. It asks again if a detection was interrupted, and throws the server's message. */
export async function request(path, body, signal) {
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  for (;;) {
    const response = await fetch(path, { ...post, signal }).catch(() => {
      const advice = "If it has ended, start `torchonset review` again, and open its new address.";
      throw new Error(`The server does not answer. ${advice}`);
    });
    if (response.status === 202) continue;
    if (!response.ok) {
      const { error, ...more } = await response.json().catch(() => ({ error: response.statusText }));
      throw Object.assign(new Error(error), { status: response.status, ...more });
    }
    return response.headers.get("Content-Type") === "application/json" ? response.json() : response.arrayBuffer();
  }
}

/** Text that has not changed is left alone, so that the user can select it. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Fill a menu with `[value, text]` pairs. If they have not changed it is left alone, as it may be open. */
export function setOptions(menu, pairs) {
  if (menu.dataset.options === JSON.stringify(pairs)) return;
  menu.dataset.options = JSON.stringify(pairs);
  menu.replaceChildren(...pairs.map(([value, text]) => new Option(text, value)));
}

/** The index of the first of the sorted `times` that is `time` or later. */
export function firstFrom(times, time) {
  let low = 0;
  for (let high = times.length; low < high; ) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

export const holds = (times, time) => times[firstFrom(times, time)] === time;
export const between = (times, start, end) => times.slice(firstFrom(times, start), firstFrom(times, end));

/** Such as 1:02.350. */
export function clock(seconds, decimals = 0) {
  const rounded = Number(seconds.toFixed(decimals));
  const [hours, minutes] = [Math.floor(rounded / 3600), Math.floor(rounded / 60) % 60];
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return hours ? `${hours}:${String(minutes).padStart(2, "0")}:${rest}` : `${minutes}:${rest}`;
}

export const length = (seconds) => (seconds < 60 ? `${seconds.toFixed(1)} s` : clock(seconds));
