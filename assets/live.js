// Refreshes the elements marked `data-live` for as long as the server's page has an element marked `data-running`.

const INTERVAL_MS = 2500;
const LONGEST_INTERVAL_MS = 30_000;

/** Replaces what `part` holds, keeping the reader's sideways scroll and keyboard focus. */
function replace(part, fresh) {
  const focusable = () => [...part.querySelectorAll("a[href], [tabindex]")];
  const focused = focusable().indexOf(document.activeElement);
  const scrolls = Array.from(part.querySelectorAll(".scroll"), (box) => box.scrollLeft);
  part.replaceChildren(...fresh.childNodes);
  part.querySelectorAll(".scroll").forEach((box, index) => {
    box.scrollLeft = scrolls[index] ?? 0;
  });
  focusable()[focused]?.focus({ preventScroll: true });
}

/** Fetches the page again and updates its live parts. Resolves to whether builds are still running. */
async function refresh() {
  const reply = await fetch(location.origin + location.pathname + location.search, {
    headers: { Accept: "text/html" },
  });
  if (reply.status === 404) return false;
  if (!reply.ok) throw new Error(`the server answered ${reply.status}`);
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.querySelector(`[data-live="${part.dataset.live}"]`);
    if (fresh && fresh.innerHTML !== part.innerHTML) replace(part, fresh);
  }
  for (const part of document.querySelectorAll("[data-while-offered]")) {
    part.hidden = !page.getElementById(part.id) && !part.querySelector(".notice");
  }
  document.title = page.title;
  return page.querySelector("[data-running]") !== null;
}

export function keepCurrent() {
  let timer;
  let delay = INTERVAL_MS;

  async function poll() {
    let running = true;
    if (!document.hidden) {
      const started = performance.now();
      try {
        running = await refresh();
        // A server that answers slowly is asked less often.
        delay = Math.max(INTERVAL_MS, 10 * (performance.now() - started));
      } catch {
        delay *= 2;
      }
    }
    delay = Math.min(delay, LONGEST_INTERVAL_MS);
    clearTimeout(timer);
    if (running) timer = setTimeout(poll, delay);
  }

  document.addEventListener("answered", poll);
  if (document.querySelector("[data-running]")) timer = setTimeout(poll, delay);
}
