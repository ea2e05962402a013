const failure = (code) => Object.assign(new Error(code), { code });

/** A directory in memory that knows what has been synced, and can lose its power at any operation. */
export class FakeDisk {
  path = "fake";
  operations = 0;
  /** The operation at which the power fails; that one and all later ones throw. */
  cutAt = Infinity;
  freeBytes = Infinity;
  failsSyncs = false;
  /** Makes `sync` do nothing, as if the code never called it. */
  ignoresSyncs = false;
  /** Lets a test hold a sync back. */
  beforeSync = async () => {};
  names = new Map();
  syncedNames = new Map();

  get isDead() {
    return this.operations > this.cutAt;
  }

  async step() {
    await new Promise(setImmediate);
    if (this.operations++ >= this.cutAt) throw failure("EIO");
  }

  async list() {
    await this.step();
    return [...this.names.keys()];
  }

  async open(name, mode) {
    await this.step();
    if (mode === "create") this.freeBytes += this.names.get(name)?.bytes.length ?? 0;
    if (mode === "create") this.names.set(name, { bytes: Buffer.alloc(0), synced: Buffer.alloc(0) });
    const file = this.names.get(name);
    if (!file) throw failure("ENOENT");
    const after =
      (work) =>
      async (...args) => {
        await this.step();
        return work(...args);
      };
    return {
      size: after(() => file.bytes.length),
      read: after((into, position) => (position < file.bytes.length ? file.bytes.copy(into, 0, position) : 0)),
      write: after((bytes, position) => {
        const overwritten = Math.max(0, Math.min(bytes.length, file.bytes.length - position));
        const fitting = bytes.subarray(0, Math.min(bytes.length, overwritten + this.freeBytes));
        this.freeBytes -= fitting.length - overwritten;
        file.bytes = Buffer.concat([file.bytes], Math.max(file.bytes.length, position + fitting.length));
        file.bytes.set(fitting, position);
        if (fitting.length < bytes.length) throw failure("ENOSPC");
      }),
      truncate: after((size) => {
        this.freeBytes += Math.max(0, file.bytes.length - size);
        file.bytes = file.bytes.subarray(0, size);
      }),
      sync: after(async () => {
        await this.beforeSync();
        if (this.failsSyncs) throw failure("EIO");
        if (!this.ignoresSyncs) file.synced = file.bytes;
      }),
      close: async () => {},
    };
  }

  async rename(from, to) {
    await this.step();
    this.freeBytes += this.names.get(to)?.bytes.length ?? 0;
    this.names.set(to, this.names.get(from)).delete(from);
  }

  async remove(name) {
    await this.step();
    this.freeBytes += this.names.get(name)?.bytes.length ?? 0;
    this.names.delete(name);
  }

  async syncNames() {
    await this.step();
    this.syncedNames = new Map(this.names);
  }

  async close() {}

  /** The disk when the power is back. Each unsynced change of a name, and each file's unsynced bytes, may or may not have made it. */
  afterPowerCut(world) {
    const disk = new FakeDisk();
    for (const name of new Set([...this.names.keys(), ...this.syncedNames.keys()])) {
      const file = (world.chance(0.5) ? this.names : this.syncedNames).get(name);
      if (!file) continue;
      const unsynced = Buffer.from(file.bytes.subarray(file.synced.length));
      const start = world.int(unsynced.length);
      const fates = [
        () => file.bytes,
        () => file.synced,
        () => Buffer.concat([file.synced, unsynced.subarray(0, start)]),
        () =>
          Buffer.concat([
            file.synced,
            unsynced.fill(world.int(256), start, Math.min(unsynced.length, start + 1 + world.int(64))),
          ]),
      ];
      const bytes = world.pick(fates)();
      disk.names.set(name, { bytes, synced: bytes });
    }
    disk.syncedNames = new Map(disk.names);
    return disk;
  }
}
