export interface StoredObject {
  /** A path with slashes, below the store's root. */
  key: string;
  bytes: number;
}

/** A folder or a bucket. An object appears whole or not at all, and is durable once `put` resolves. */
export interface ObjectStore {
  /** All objects below a prefix, which is empty or ends with a slash. */
  list(prefix: string): Promise<StoredObject[]>;
  /** The bytes start..end, or all. Rejects with `Missing` if there is no such object. */
  get(key: string, range?: [start: number, end: number]): Promise<Uint8Array>;
  put(key: string, bytes: Uint8Array): Promise<void>;
  remove(key: string): Promise<void>;
}

export class Missing extends Error {
  constructor(key: string) {
    super(`${key} is gone from the archive`);
  }
}

export async function getJson<Value>(store: ObjectStore, key: string): Promise<Value | undefined> {
  try {
    return JSON.parse(Buffer.from(await store.get(key)).toString());
  } catch (error) {
    if (error instanceof Missing) return undefined;
    throw error;
  }
}

export function putJson(store: ObjectStore, key: string, value: unknown): Promise<void> {
  return store.put(key, Buffer.from(JSON.stringify(value)));
}
