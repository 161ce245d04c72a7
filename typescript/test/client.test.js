// Runs against a real sampler, which tests/typescript/test_client.py starts.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { buildSync } from "esbuild";
import * as lensq from "lensq-client";
import { userToken } from "lensq-client/server";

const { HTTP_URL, PUBLIC_URL, WRITE_TOKEN, SIGNING_KEY } = process.env;
const server = new lensq.Client({ url: HTTP_URL, token: WRITE_TOKEN, timeout: 60_000 });

function browser(user, options = {}) {
  return new lensq.Client({
    url: PUBLIC_URL,
    token: userToken(SIGNING_KEY, user),
    timeout: 60_000,
    ...options,
  });
}

async function ratings(user) {
  const response = await fetch(`${HTTP_URL}/lensq.v1.SamplerService/Ratings`, {
    method: "POST",
    headers: { Authorization: `Bearer ${WRITE_TOKEN}`, "Content-Type": "application/json" },
    body: JSON.stringify({ user }),
  });
  return Object.fromEntries(((await response.json()).ratings ?? []).map((each) => [each.item, each.value]));
}

/** A proxy in front of the sampler. `fate` says what becomes of each call's answer, once the sampler has given it. */
async function proxy(t, target, fate) {
  const calls = [];
  const listener = createServer(async (request, response) => {
    const body = await text(request);
    const headers = { Authorization: request.headers.authorization, "Content-Type": "application/json" };
    const answer = await fetch(target + request.url, { method: "POST", headers, body });
    const outcome = fate(calls.push(JSON.parse(body)));
    if (outcome === "lost") response.destroy();
    else if (outcome === "bad gateway") response.writeHead(502).end("<html>");
    else if (outcome !== "never") response.writeHead(answer.status).end(await answer.text());
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  t.after(() => listener.close().closeAllConnections());
  return { url: `http://127.0.0.1:${listener.address().port}`, calls };
}

test("a server asks with filters and options", async () => {
  const question = {
    count: 3,
    tags: ["odd"],
    ranges: { price: { max: 20 } },
    fields: ["price"],
    goal: "taste",
  };
  const { items, user } = await server.recommend({ user: "u1", ...question });
  assert.equal(user, "u1");
  assert.deepEqual(
    items.map((each) => each.fields.price % 2 === 1 && each.fields.price <= 20 && each.score !== undefined),
    [true, true, true],
  );
  assert.deepEqual(
    (await server.recommend({ history: ["i1", { item: "i2", value: 5 }], allow: [] })).items,
    [],
  );
});

test("a page for a user's token repeats nothing, and its showings are accepted", async () => {
  const client = browser("u2");
  const page = await client.page(["row", "row"], { about: ["i3"] });
  const items = page.rows.flatMap((row) => row.items.map((each) => each.item));
  assert.equal(new Set([...items, "i3"]).size, 7);
  assert.equal((await client.record(lensq.shown(page))).events, 2);
});

test("a visitor with no token gets a page that cannot be reported", async () => {
  const page = await new lensq.Client({ url: `${PUBLIC_URL}/`, timeout: 60_000 }).page(["row"]);
  assert.equal(page.rows[0].items.length, 3);
  assert.deepEqual(lensq.shown(page), []);
});

test("each refusal has its own error", async () => {
  await assert.rejects(server.recommend({ user: "u1", count: -1 }), {
    name: "InvalidInputError",
    message: /count/,
  });
  await assert.rejects(server.recommend({ user: "u".repeat(600) }), lensq.LimitError);
  await assert.rejects(server.page(["missing"], { user: "u1" }), lensq.NotFoundError);
  await assert.rejects(browser("u1").page(["row"], { user: "u2" }), { code: "permission_denied" });
  await assert.rejects(browser("u1", { token: "wrong" }).page(["row"]), lensq.AccessError);
  assert.throws(() => userToken("short", "u1"), /32 characters/);
  assert.throws(() => userToken(SIGNING_KEY, undefined), lensq.InvalidInputError);
});

test("a retry after a lost answer does not double an event", async (t) => {
  const { url, calls } = await proxy(t, HTTP_URL, (call) => [null, "lost", "bad gateway"][call]);
  const client = new lensq.Client({ url, token: WRITE_TOKEN, timeout: 60_000 });
  const recorded = await client.record([{ user: "retried", item: "i1", type: "view" }]);
  assert.deepEqual([calls.length, recorded.duplicate], [3, true]);
  assert.deepEqual(await ratings("retried"), { i1: 1 });
});

test("a call ends at its deadline, or when it is cancelled", async (t) => {
  const client = new lensq.Client({ url: (await proxy(t, HTTP_URL, () => "never")).url, token: WRITE_TOKEN });
  await assert.rejects(client.recommend({ user: "u1" }, { timeout: 50 }), { code: "deadline_exceeded" });
  await assert.rejects(client.recommend({ user: "u1" }, { signal: AbortSignal.abort() }), {
    name: "AbortError",
  });
});

test("a refused token is renewed, but not as someone else", async () => {
  const token = userToken("an earlier key, of which the sampler knows nothing", "zoë?>");
  const renewed = (user) => browser(user, { token, renewToken: async () => userToken(SIGNING_KEY, user) });
  assert.equal((await renewed("zoë?>").recommend({ placement: "row" })).user, "zoë?>");
  await assert.rejects(renewed("u1").record([{ item: "i1", type: "view" }]), { code: "unauthenticated" });
});

test("the tracker sends batches, drops only a bad event, and keeps the rest through an outage", async (t) => {
  let down = false;
  const { url, calls } = await proxy(t, PUBLIC_URL, () => down && "lost");
  const dropped = [];
  const onError = (_, events) => dropped.push(...events);
  const tracker = new lensq.Tracker(browser("tracked", { url, retries: 0 }), { delay: 60_000, onError });
  for (let count = 0; count < 120; count++)
    tracker.track({ item: count === 110 ? "unknown" : "i1", type: "view" });
  await tracker.flush();
  assert.deepEqual(calls.map((call) => call.events.length).sort(), [100, 19, 20]);
  assert.deepEqual(dropped, [{ item: "unknown", type: "view" }]);

  down = true;
  tracker.track({ item: "i2", type: "view" });
  await tracker.flush();
  down = false;
  await tracker.flush();
  assert.equal(calls.length, 5);
  assert.deepEqual(await ratings("tracked"), { i1: 119, i2: 1 });
});

test("the browser's bundle is under 10 kB gzipped", (t) => {
  const built = buildSync({
    entryPoints: ["dist/index.js"],
    bundle: true,
    minify: true,
    format: "esm",
    write: false,
  });
  const size = gzipSync(built.outputFiles[0].contents).length;
  t.diagnostic(`${size} bytes`);
  assert.ok(size < 10_000);
});
