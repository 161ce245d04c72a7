// Keeps the figures current, and leaves the user box alone for whoever is typing in it.
const PAUSE_MS = 2000;

async function refresh() {
  if (!document.hidden) {
    try {
      const response = await fetch(location.origin + location.pathname);
      if (!response.ok) throw new Error(response.statusText);
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
      for (const part of fresh.querySelectorAll("[data-live]")) {
        const shown = document.getElementById(part.id);
        if (!shown.isEqualNode(part)) shown.replaceWith(part);
      }
      document.body.classList.remove("stale");
    } catch {
      document.body.classList.add("stale");
    }
  }
  setTimeout(refresh, PAUSE_MS);
}

setTimeout(refresh, PAUSE_MS);
