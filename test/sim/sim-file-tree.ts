import { type Loss, SimFile } from "./sim-file.js";
import type { SimRandom } from "./sim-random.js";
import { systemError } from "./system-error.js";

type Node = SimFile | Directory;

export class Directory {
  readonly cached = new Map<string, Node>();
  readonly durable = new Map<string, Node>();
  /** The change that last set each durable name, so that an older one cannot undo it. */
  readonly durableSequence = new Map<string, number>();
}

interface Entry {
  readonly directory: Directory;
  readonly name: string;
  readonly node: Node | undefined;
}

/** Reaches the medium whole or not at all, which is what makes a rename atomic. */
interface NameChange {
  readonly sequence: number;
  readonly entries: readonly Entry[];
}

/** What reads see now, or what a power loss would certainly leave. */
export type View = "cached" | "durable";

function namesIn(path: string): string[] {
  return path.split("/").filter((name) => name !== "" && name !== ".");
}

/** The names of a filesystem, cached and durable. Every call takes effect at once. */
export class FileTree {
  readonly #root = new Directory();
  #unflushed: NameChange[] = [];
  #sequence = 0;

  /** Names the changes made so far, for `flush`. */
  get sequence(): number {
    return this.#sequence;
  }

  find(path: string, view: View = "cached"): Node | undefined {
    let node: Node | undefined = this.#root;
    for (const name of namesIn(path)) node = node instanceof Directory ? node[view].get(name) : undefined;
    return node;
  }

  file(path: string): SimFile {
    const node = this.find(path);
    if (node instanceof SimFile) return node;
    throw systemError(node === undefined ? "ENOENT" : "EISDIR", path);
  }

  directory(path: string): Directory {
    const node = this.find(path);
    if (node instanceof Directory) return node;
    throw systemError(node === undefined ? "ENOENT" : "ENOTDIR", path);
  }

  /** Every file at or below `path`, by its full path. */
  files(path = "", view: View = "cached"): Map<string, SimFile> {
    const found = new Map<string, SimFile>();
    const visit = (node: Node | undefined, at: string): void => {
      if (node instanceof SimFile) found.set(at, node);
      else for (const [name, child] of node?.[view] ?? []) visit(child, `${at}/${name}`);
    };
    visit(this.find(path, view), path.replace(/\/$/, ""));
    return found;
  }

  createFile(path: string): void {
    this.#change([this.#entry(path, new SimFile())]);
  }

  makeDirectory(path: string): void {
    let directory = this.#root;
    for (const name of namesIn(path)) {
      const node = directory.cached.get(name) ?? new Directory();
      if (node instanceof SimFile) throw systemError("ENOTDIR", path);
      if (!directory.cached.has(name)) this.#change([{ directory, name, node }]);
      directory = node;
    }
  }

  rename({ from, to }: { from: string; to: string }): void {
    const node = this.find(from);
    const replaced = this.find(to);
    if (node === undefined) throw systemError("ENOENT", from);
    if (node === replaced) return;
    if (replaced instanceof Directory && node instanceof SimFile) throw systemError("EISDIR", to);
    if (replaced instanceof SimFile && node instanceof Directory) throw systemError("ENOTDIR", to);
    if (replaced instanceof Directory && replaced.cached.size > 0) throw systemError("ENOTEMPTY", to);
    this.#change([this.#entry(from, undefined), this.#entry(to, node)]);
  }

  /** Removes name by name, as `rm -r` does, for as long as `goOn` says so. */
  remove(path: string, goOn: () => boolean = () => true): boolean {
    const node = this.find(path);
    if (node === undefined) return true;
    const names = node instanceof Directory ? [...node.cached.keys()] : [];
    if (!names.every((name) => this.remove(`${path}/${name}`, goOn)) || !goOn()) return false;
    this.#change([this.#entry(path, undefined)]);
    return true;
  }

  /** Removes a name from the cache and the medium alike. */
  destroy(path: string): void {
    const entry = this.#entry(path, undefined);
    entry.directory.cached.delete(entry.name);
    persist({ sequence: ++this.#sequence, entries: [entry] });
  }

  flush(directory: Directory, sequence: number): void {
    this.#unflushed = this.#unflushed.filter((change) => {
      const due = change.sequence <= sequence && change.entries.some((entry) => entry.directory === directory);
      if (due) persist(change);
      return !due;
    });
  }

  losePower(random: SimRandom, lossOf: () => Loss): void {
    const changes = this.#unflushed.splice(0);
    const loss = lossOf();
    const prefix = { all: 0, none: changes.length, suffix: random.below(changes.length), scattered: 0 }[loss];
    changes.forEach((change, index) => {
      if (index < prefix || (loss === "scattered" && random.chance(0.5))) persist(change);
    });
    const revert = (node: Node): void => {
      if (node instanceof SimFile) {
        node.losePower(random, lossOf());
        return;
      }
      node.cached.clear();
      for (const [name, child] of node.durable) {
        node.cached.set(name, child);
        revert(child);
      }
    };
    revert(this.#root);
  }

  #entry(path: string, node: Node | undefined): Entry {
    const names = namesIn(path);
    const name = names.pop();
    if (name === undefined) throw systemError("EBUSY", path);
    return { directory: this.directory(names.join("/")), name, node };
  }

  #change(entries: readonly Entry[]): void {
    for (const { directory, name, node } of entries) setName(directory.cached, name, node);
    this.#unflushed.push({ sequence: ++this.#sequence, entries });
  }
}

function persist({ sequence, entries }: NameChange): void {
  for (const { directory, name, node } of entries) {
    if (sequence < (directory.durableSequence.get(name) ?? 0)) continue;
    directory.durableSequence.set(name, sequence);
    setName(directory.durable, name, node);
  }
}

function setName(names: Map<string, Node>, name: string, node: Node | undefined): void {
  if (node === undefined) names.delete(name);
  else names.set(name, node);
}
