import type { Reader } from "./reader.js";
import type { Writer } from "./writer.js";

/** How one kind of value crosses the wire. It is read as `Out` and written from `In`. */
export interface Codec<Out, In> {
  /** Gives null where the wire has it; the field decides whether that is allowed. */
  read(reader: Reader): Out | null;
  write(writer: Writer, value: In): void;
  /** Absent for the kinds that cannot be null. */
  writeNull?(writer: Writer): void;
  /** The value of a field that has no other default. */
  zero(): Out & In;
  /** What the kind is called, and its parts, for tools that walk a schema. */
  readonly kind: string;
  readonly element?: AnyField;
  readonly fields?: Fields;
}

interface Traits {
  readonly since: number;
  readonly until: number;
  readonly nullableSince: number;
  readonly tag: number | undefined;
  readonly fallback: unknown;
}

const always: Traits = {
  since: 0,
  until: Number.POSITIVE_INFINITY,
  nullableSince: Number.POSITIVE_INFINITY,
  tag: undefined,
  fallback: undefined,
};

/**
 * A kind of value, and the versions in which a structure has it. In other versions it is not written, and is read as its
 * default. A writer may leave a field out only if it was given a default with `or`.
 */
export class Field<Out, In = Out, Optional extends boolean = false> {
  declare readonly types: { readonly out: Out; readonly in: In; readonly optional: Optional };
  readonly codec: Codec<unknown, unknown>;
  readonly traits: Traits;

  static of<Out, In = Out>(codec: Codec<Out, In>): Field<Out, In> {
    return new Field(codec, always);
  }

  private constructor(codec: Codec<unknown, unknown>, traits: Traits) {
    this.codec = codec;
    this.traits = traits;
  }

  since(version: number): Field<Out, In, Optional> {
    return this.#with({ since: version });
  }

  /** The last version that has the field. */
  until(version: number): Field<Out, In, Optional> {
    return this.#with({ until: version });
  }

  /** In earlier versions a null is refused when read, and written as the empty value. */
  nullable(sinceVersion = 0): Field<Out | null, In | null, Optional> {
    return this.#with({ nullableSince: sinceVersion });
  }

  or(fallback: Out & In): Field<Out, In, true> {
    return this.#with({ fallback });
  }

  /** A tagged field travels only if it is given, and is otherwise read as undefined. */
  tagged(tag: number): Field<Out | undefined, In, true> {
    return this.#with({ tag });
  }

  isIn(version: number): boolean {
    return version >= this.traits.since && version <= this.traits.until;
  }

  get fallback(): unknown {
    const { tag, fallback } = this.traits;
    return fallback !== undefined || tag !== undefined ? fallback : this.codec.zero();
  }

  #with<O, I, P extends boolean>(traits: Partial<Traits>): Field<O, I, P> {
    return new Field(this.codec, { ...this.traits, ...traits });
  }
}

export type AnyField = Field<unknown, unknown, boolean>;
export type Fields = Readonly<Record<string, AnyField>>;

/** What reading a structure gives: every field. */
export type Decoded<F extends Fields> = { readonly [K in keyof F]: F[K]["types"]["out"] };

type OptionalKeys<F extends Fields> = { [K in keyof F]: F[K]["types"]["optional"] extends true ? K : never }[keyof F];

/** What writing a structure takes. */
export type Encodable<F extends Fields> = {
  readonly [K in Exclude<keyof F, OptionalKeys<F>>]: F[K]["types"]["in"];
} & { readonly [K in OptionalKeys<F>]?: F[K]["types"]["in"] | undefined };
