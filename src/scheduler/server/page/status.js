// Keeps <main> current. The server renders and escapes everything.
const INTERVAL_MS = 3000;
const TIMEOUT_MS = 15000;

async function refresh() {
  // Not location.href: fetch refuses an address that holds a password.
  const address = location.origin + location.pathname + location.search;
  const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const [fresh, shown] = [page, document].map((root) => root.querySelector("main"));
  if (response.status >= 500 || !fresh) return false;
  // Replacing it would take the selection from someone who is copying an ID.
  if (getSelection().isCollapsed && !fresh.isEqualNode(shown)) shown.replaceWith(fresh);
  return true;
}

async function tick() {
  if (!document.hidden) {
    document.getElementById("stale").hidden = await refresh().catch(() => false);
  }
  setTimeout(tick, INTERVAL_MS);
}

setTimeout(tick, INTERVAL_MS);
