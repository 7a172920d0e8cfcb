// Runs in the page before its own scripts, and lets tests see what it draws and hear what it plays.

// What the last frame drew on the picture: the line of each onset as [x, colour], and all texts.
window.drawn = { lines: [], texts: [] };
{
  const pen = CanvasRenderingContext2D.prototype;
  const { fillRect, fillText } = pen;
  pen.fillRect = function (x, y, width, height) {
    if (this.canvas.id === "picture" && x === 0 && y === 0 && height === this.canvas.height && width > 2) {
      window.drawn = { lines: [], texts: [] };
    }
    // Only an onset's line starts in the middle of its head.
    if (this.canvas.id === "picture" && y === 31 && width === 1) drawn.lines.push([x, this.fillStyle]);
    fillRect.call(this, x, y, width, height);
  };
  pen.fillText = function (text, x, y) {
    drawn.texts.push(text);
    fillText.call(this, text, x, y);
  };
}

// What tests ask most often, each as a single call, since every call into the browser takes time.
{
  const $ = (id) => document.getElementById(id);
  const frame = () => new Promise(requestAnimationFrame);
  const until = async (isReached, seconds) => {
    for (const deadline = Date.now() + 1000 * seconds; !isReached(); ) {
      if (Date.now() > deadline) throw new Error(`${isReached} is not reached in:\n${document.body.innerText}`);
      await new Promise((done) => setTimeout(done, 20));
    }
  };
  window.probe = {
    async settled(seconds) {
      await frame().then(frame);
      await until(() => $("saved").textContent !== "Saving…", seconds);
    },
    async drawn(seconds) {
      await frame();
      await until(() => $("cover").hidden, seconds);
      await this.settled(seconds);
      await until(() => $("picture").dataset.complete === "true", seconds);
    },
    uses(name, seconds) {
      const isChosen = () => $("model").selectedOptions[0]?.text === name && $("picture").dataset.model === $("model").value;
      return until(() => isChosen() && $("progress").textContent === "most doubtful first", seconds);
    },
    // The count is blank from the opening of a file until its first drawing.
    count: (seconds) => until(() => $("counts").textContent, seconds).then(() => parseInt($("counts").textContent)),
    view: () => [$("picture").dataset.start, $("picture").dataset.end].map(Number),
    /** The seconds in one pixel. */
    pixel() {
      return (this.view()[1] - this.view()[0]) / $("picture").clientWidth;
    },
    point(time, share) {
      const { x, y, height } = $("picture").getBoundingClientRect();
      return [x + (time - this.view()[0]) / this.pixel(), y + share * height];
    },
    lines(kinds) {
      const colours = kinds.map((kind) => getComputedStyle(document.body).getPropertyValue(`--${kind}`).trim());
      const lines = drawn.lines.filter(([, colour]) => colours.includes(colour));
      return lines.map(([x]) => this.view()[0] + x * this.pixel());
    },
  };
}

// The sound is rendered offline, and its clock moves only when a test says so, however slow the machine is.
if (!location.search.includes("live")) {
  const [timers, loading, { fetch }] = [new Map(), new Set(), window];
  let timer = 0;
  window.setInterval = (tick) => (timers.set(++timer, tick), timer);
  window.clearInterval = (id) => timers.delete(id);
  window.fetch = (path, options) => {
    if (!path.includes("/sound?")) return fetch(path, options);
    const reply = fetch(path, options).then(async (response) => {
      const samples = await response.clone().arrayBuffer();
      return Object.assign(response, { arrayBuffer: () => samples });
    });
    loading.add(reply);
    return reply.finally(() => loading.delete(reply));
  };
  const settle = async () => {
    for (const tick of timers.values()) tick();
    while (loading.size) {
      await Promise.allSettled(loading);
      await new Promise((done) => setTimeout(done));
    }
  };
  window.AudioContext = class extends OfflineAudioContext {
    constructor({ sampleRate }) {
      super(1, 60 * sampleRate, sampleRate);
      window.speaker = this;
    }

    #steps = 0;

    resume() {}

    #runOn() {
      if (this.rendering) super.resume();
      else this.rendering = this.startRendering();
    }

    async advance(seconds) {
      for (let steps = Math.round(seconds / 0.1); steps > 0; steps--) {
        await settle();
        // Counted from the start, as each pause is rounded to a block of samples.
        const paused = this.suspend(++this.#steps / 10);
        this.#runOn();
        await paused;
      }
      await settle();
    }

    /** End the rendering, and give the samples up to now as 16-bit integers in base64. */
    async heard() {
      const count = Math.round(this.currentTime * this.sampleRate);
      this.#runOn();
      const samples = (await this.rendering).getChannelData(0).subarray(0, count);
      const bytes = new Uint8Array(Int16Array.from(samples, (sample) => 32767 * sample).buffer);
      return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
    }
  };
}
