import { describe, expect, test } from "vitest";
import type { MetadataStore, StoreChange, StoreEntry, StoreWrite } from "../../src/metadata/store.js";
import { maxWriteBytes, maxWriteOperations } from "../../src/metadata/store.js";
import { defined } from "../../src/platform/assert.js";

/** The stores of one fresh cluster, on real or simulated time. */
export interface StoreFixture {
  /** By node id. None has campaigned yet. */
  readonly stores: ReadonlyMap<number, MetadataStore>;
  /** Lets time pass until the task settles, or the condition holds. */
  run<T>(task: Promise<T>): Promise<T>;
  until(condition: () => boolean): Promise<void>;
  /** Closes a node's store and opens it again. */
  reopen(nodeId: number): Promise<MetadataStore>;
  /** Parts a node from all that it shares the metadata with. Returns the way to undo that. */
  cutOff(nodeId: number): () => void;
}

/** Uses a store as a broker does: mirrors its keys and stands for controller. */
export class StoreUser {
  readonly nodeId: number;
  readonly store: MetadataStore;
  readonly entries = new Map<string, StoreEntry>();
  readonly changes: StoreChange[] = [];
  readonly controllers: (number | undefined)[] = [];
  token: number | undefined;
  keysWhenElected: string[] = [];

  constructor(nodeId: number, store: MetadataStore) {
    this.nodeId = nodeId;
    this.store = store;
    store.watch((change) => this.#see(change));
    store.onControllerChange(() => this.controllers.push(store.controller));
    this.campaign();
  }

  campaign(): void {
    this.store.campaign({
      elected: (token) => {
        expect(this.token).toBeUndefined();
        this.token = token;
        this.keysWhenElected = [...this.entries.keys()];
      },
      deposed: () => {
        expect(this.token).toBeDefined();
        this.token = undefined;
      },
    });
  }

  put(values: Record<string, string | undefined>, rest: Partial<StoreWrite> = {}): ReturnType<MetadataStore["write"]> {
    const changes = Object.entries(values).map(([key, value]) => ({ key, value }));
    return this.store.write({ token: this.token ?? 0, conditions: [], changes, ...rest });
  }

  #see(change: StoreChange): void {
    expect(change.revision).toBeGreaterThan(this.changes.at(-1)?.revision ?? -1);
    this.changes.push(change);
    if (change.snapshot) this.entries.clear();
    for (const [key, entry] of change.entries) {
      if (entry) this.entries.set(key, entry);
      else this.entries.delete(key);
    }
  }
}

/** What every `MetadataStore` must do. `create` cleans up after its own test, as with `onTestFinished`. */
export function describeStoreContract(name: string, size: number, create: () => Promise<StoreFixture>): void {
  async function setUp(): Promise<{ fixture: StoreFixture; users: StoreUser[]; controller: StoreUser }> {
    const fixture = await create();
    const users = [...fixture.stores].map(([nodeId, store]) => new StoreUser(nodeId, store));
    return { fixture, users, controller: await electedAmong(fixture, users) };
  }

  describe(name, () => {
    test("one node is elected, and all learn which", async () => {
      const { fixture, users, controller } = await setUp();
      await fixture.until(() => users.every(({ store }) => store.controller === controller.nodeId));
      expect(users.filter(({ token }) => token !== undefined)).toEqual([controller]);
      expect(controller.store.controller).toBe(controller.nodeId);
    });

    test("a write is seen by the writer before it resolves, and by all at the same revision", async () => {
      const { fixture, users, controller } = await setUp();
      const written = controller.put({ a: "1", empty: "", "ключ/🌊": "\u0000" });
      const seenOnResolve = written.then(() => controller.entries.get("a"));
      const { applied, revision } = await fixture.run(written);
      expect([applied, await seenOnResolve]).toEqual([true, { value: "1", revision }]);

      await fixture.until(() => users.every(({ entries }) => entries.size === 3));
      for (const { entries } of users) expect(entries).toEqual(controller.entries);
      expect([controller.entries.get("empty")?.value, controller.entries.get("ключ/🌊")?.value]).toEqual([
        "",
        "\u0000",
      ]);
    });

    test("a write applies whole if every condition holds, and else not at all", async () => {
      const { fixture, controller } = await setUp();
      const { revision } = await fixture.run(controller.put({ a: "1" }));
      const putIf = async (a: number, b: number): Promise<boolean> => {
        const conditions = Object.entries({ a, b }).map(([key, revision]) => ({ key, revision }));
        return (await fixture.run(controller.put({ a: undefined, b: "2" }, { conditions }))).applied;
      };

      expect([await putIf(0, 0), await putIf(revision + 1, 0), await putIf(revision, revision)]).not.toContain(true);
      expect([...controller.entries.keys()]).toEqual(["a"]);
      expect(await putIf(revision, 0)).toBe(true);
      expect([...controller.entries.keys()]).toEqual(["b"]);
    });

    test("of writes that race for one key, exactly one applies", async () => {
      const { fixture, controller } = await setUp();
      const conditions = [{ key: "a", revision: 0 }];
      const results = await fixture.run(Promise.all(["x", "y", "z"].map((a) => controller.put({ a }, { conditions }))));
      expect(results.filter(({ applied }) => applied)).toHaveLength(1);
    });

    test("a later watcher gets the whole state at once, and then each change", async () => {
      const { fixture, controller } = await setUp();
      const first = await fixture.run(controller.put({ a: "1" }));
      const changes: StoreChange[] = [];
      controller.store.watch((change) => changes.push(change));
      expect(changes).toHaveLength(1);
      const second = await fixture.run(controller.put({ a: undefined }));

      expect(changes).toEqual([
        {
          revision: first.revision,
          snapshot: true,
          entries: new Map([["a", { value: "1", revision: first.revision }]]),
        },
        { revision: second.revision, snapshot: false, entries: new Map([["a", undefined]]) },
      ]);
    });

    test("writes up to the limits apply, and larger ones are refused", async () => {
      const { fixture, controller } = await setUp();
      const keys = (count: number): Record<string, string> =>
        Object.fromEntries(Array.from({ length: count }, (_, at) => [`k${at}`, "v"]));
      for (const values of [keys(maxWriteOperations + 1), { k: "x".repeat(maxWriteBytes) }]) {
        await expect(fixture.run(controller.put(values))).rejects.toMatchObject({ code: "INVALID_REQUEST" });
      }
      for (const values of [keys(maxWriteOperations), { k: "x".repeat(maxWriteBytes - 1) }]) {
        expect((await fixture.run(controller.put(values))).applied).toBe(true);
      }
    });

    test("the state outlives a restart of every node, and the old token does not", async () => {
      const { fixture, users, controller } = await setUp();
      const oldToken = controller.token ?? 0;
      for (let count = 0; count < 12; count++) await fixture.run(controller.put({ [`k${count % 5}`]: `${count}` }));
      const before = new Map(controller.entries);

      const reopened: StoreUser[] = [];
      for (const { nodeId } of users) reopened.push(new StoreUser(nodeId, await fixture.reopen(nodeId)));
      const next = await electedAmong(fixture, reopened);
      expect(next.entries).toEqual(before);
      expect(next.token).toBeGreaterThan(oldToken);
      await expect(fixture.run(next.put({ a: "1" }, { token: oldToken }))).rejects.toThrow("NOT_CONTROLLER");
    });

    test("closing settles the writes in flight and refuses later ones", async () => {
      const { fixture, controller } = await setUp();
      const token = controller.token ?? 0;
      const outcome = controller.put({ a: "1" }).catch((error) => error.code);
      await fixture.run(controller.store.close());
      expect(await outcome).toSatisfy((result) => result === "OUTCOME_UNKNOWN" || result.applied);
      await expect(fixture.run(controller.put({ a: "2" }, { token }))).rejects.toThrow("NOT_CONTROLLER");
    });

    if (size > 1) describeSuccession(setUp);
  });
}

function describeSuccession(
  setUp: () => Promise<{ fixture: StoreFixture; users: StoreUser[]; controller: StoreUser }>,
): void {
  test("a controller that withdraws has a successor who has seen its writes, and may stand again", async () => {
    const { fixture, users, controller } = await setUp();
    const token = controller.token ?? 0;
    await fixture.run(controller.put({ a: "1" }));
    await fixture.run(controller.store.withdraw());
    expect(controller.token).toBeUndefined();

    const successor = await electedAmong(fixture, users);
    expect(successor.keysWhenElected).toEqual(["a"]);
    await expect(fixture.run(controller.put({ a: "2" }, { token }))).rejects.toThrow("NOT_CONTROLLER");
    await fixture.until(() => controller.controllers.at(-1) === successor.nodeId);

    controller.campaign();
    for (const other of users) if (other !== controller) await fixture.run(other.store.withdraw());
    await fixture.until(() => controller.token !== undefined);
  });

  test("controller-dies-mid-election: a write of a controller that is cut off never follows its successor's", async () => {
    const { fixture, users, controller } = await setUp();
    const reconnect = fixture.cutOff(controller.nodeId);
    const outcome = controller.put({ a: "old" }).catch((error) => error.code);
    const successor = await electedAmong(
      fixture,
      users.filter((user) => user !== controller),
    );
    await fixture.run(successor.put({ a: "new" }));
    await fixture.until(() => controller.token === undefined);

    reconnect();
    expect(["OUTCOME_UNKNOWN", "NOT_CONTROLLER"]).toContain(await fixture.run(outcome));
    await fixture.until(() => controller.entries.has("a"));
    const values = users.flatMap(({ changes }) => changes.flatMap(({ entries }) => entries.get("a")?.value ?? []));
    expect(new Set(values)).toEqual(new Set(["new"]));
  });
}

async function electedAmong(fixture: StoreFixture, users: readonly StoreUser[]): Promise<StoreUser> {
  const elected = (): StoreUser | undefined => users.find(({ token }) => token !== undefined);
  await fixture.until(() => elected() !== undefined);
  return defined(elected(), "the controller");
}
