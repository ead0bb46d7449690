/** A Struct describes a C struct once, and gives both its TypeScript codec and its C declaration. */
import { type Address, readAddress, writeAddress } from "../../wire/ip/address.ts";

interface FieldType<Value> {
  readonly size: number;
  readonly align: number;
  declare(name: string): string;
  read(bytes: Buffer, offset: number): Value;
  write(bytes: Buffer, offset: number, value: Value): void;
}

/** In the host's byte order. Both architectures that we build for are little-endian. */
function unsigned(size: 1 | 2 | 4): FieldType<number> {
  return {
    size,
    align: size,
    declare: (name) => `__u${size * 8} ${name}`,
    read: (bytes, offset) => bytes.readUIntLE(offset, size),
    write: (bytes, offset, value) => bytes.writeUIntLE(value, offset, size),
  };
}

export const u8: FieldType<number> = unsigned(1);
export const u16: FieldType<number> = unsigned(2);
export const u32: FieldType<number> = unsigned(4);

export const flag: FieldType<boolean> = {
  ...u8,
  read: (bytes, offset) => bytes[offset] !== 0,
  write: (bytes, offset, value) => bytes.writeUInt8(Number(value), offset),
};

/** In network order, with IPv4 mapped. */
export const address: FieldType<Address> = {
  size: 16,
  align: 4,
  declare: (name) => `struct address ${name}`,
  read: (bytes, offset) => readAddress(bytes, offset),
  write: (bytes, offset, value) => writeAddress(bytes, offset, value),
};

export function bytesOf(size: number): FieldType<Buffer> {
  return {
    size,
    align: 1,
    declare: (name) => `__u8 ${name}[${size}]`,
    read: (bytes, offset) => Buffer.from(bytes.subarray(offset, offset + size)),
    write: (bytes, offset, value) => value.copy(bytes, offset, 0, size),
  };
}

export function u64s(count: number): FieldType<number[]> {
  return {
    size: 8 * count,
    align: 8,
    declare: (name) => `__u64 ${name}[${count}]`,
    read: (bytes, offset) =>
      Array.from(
        new BigUint64Array(new Uint8Array(bytes.subarray(offset, offset + 8 * count)).buffer),
        Number,
      ),
    write: (bytes, offset, values) =>
      bytes.set(new Uint8Array(BigUint64Array.from(values, BigInt).buffer), offset),
  };
}

/** Reads all `count` of them, and writes zeros after those that are given. */
export function arrayOf<Value extends object>(item: Struct<Value>, count: number): FieldType<Value[]> {
  return {
    size: item.size * count,
    align: item.align,
    declare: (name) => `struct ${item.name} ${name}[${count}]`,
    read: (bytes, offset) =>
      Array.from({ length: count }, (_, i) => item.decode(bytes.subarray(offset + i * item.size))),
    write: (bytes, offset, values) =>
      Buffer.concat(values.map((value) => item.encode(value))).copy(bytes, offset, 0, item.size * count),
  };
}

export type Fields<Value> = { readonly [Name in keyof Value]: FieldType<Value[Name]> };

export class Struct<Value extends object> {
  readonly name: string;
  readonly size: number;
  readonly align: number;
  readonly #fields: { name: keyof Value & string; type: FieldType<unknown>; offset: number }[] = [];

  /** Throws if the compiler would add padding, whose bytes would make equal keys differ. */
  constructor(name: string, fields: Fields<Value>) {
    this.name = name;
    let offset = 0;
    for (const [field, type] of Object.entries(fields) as [keyof Value & string, FieldType<unknown>][]) {
      this.#fields.push({ name: field, type, offset });
      offset += type.size;
    }
    this.size = offset;
    this.align = Math.max(...this.#fields.map(({ type }) => type.align));
    if (
      this.#fields.some((field) => field.offset % field.type.align !== 0 || offset % field.type.align !== 0)
    ) {
      throw new Error(`struct ${name} needs explicit padding`);
    }
  }

  /** Fields that are left out are zero. */
  encode(value: Partial<Value>): Buffer {
    const bytes = Buffer.alloc(this.size);
    for (const { name, type, offset } of this.#fields) {
      if (value[name] !== undefined) type.write(bytes, offset, value[name]);
    }
    return bytes;
  }

  decode(bytes: Buffer): Value {
    return Object.fromEntries(
      this.#fields.map(({ name, type, offset }) => [name, type.read(bytes, offset)]),
    ) as Value;
  }

  declare(): string {
    const snakeCase = (name: string): string =>
      name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
    const lines = this.#fields.map(({ name, type }) => `  ${type.declare(snakeCase(name))};\n`);
    return `struct ${this.name} {\n${lines.join("")}};\n`;
  }
}

export type ValueOf<S> = S extends Struct<infer Value> ? Value : never;
