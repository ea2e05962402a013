// The one place where a token's lists of names are enforced. Both transports reach the database only through it.

import type { Pager } from "../../engine/follow.js";
import type { Service } from "../../engine/service.js";
import type { ParsedWrite } from "../../ingest/collector.js";
import { readRecords } from "../../ingest/writes.js";
import { operationRules, type Touches } from "../../protocol/access.js";
import type { WatchInfo } from "../../protocol/database.js";
import { show } from "../../protocol/errors.js";
import type { NameList } from "../../protocol/name-list.js";
import { type Arguments, type Operation, operationSchemas } from "../../protocol/operations.js";
import { validate } from "../../protocol/validate.js";
import { type EventPage, isAbout } from "../../protocol/watches.js";
import type { Backend } from "../context.js";
import { censored } from "./censor.js";
import { forbidden, type Grant, refuseWhole, requireName, type Scope } from "./grant.js";
import { ownEvents } from "./own-events.js";
import { scopedQuery } from "./scoped-query.js";

type Watched = { fleet: string; layer?: string; near?: { fleet?: string } };

function allowsWatched(scope: Scope, { fleet, layer, near }: Watched): boolean {
  return scope.fleet.has(fleet) && scope.fleet.has(near?.fleet ?? fleet) && (!layer || scope.layer.has(layer));
}

function requireId({ ids }: Scope, id: string): void {
  if (ids && !ids.has(id)) throw forbidden(`the token does not allow the object ${show(id)}`);
}

function onlyVisible(pager: Pager, ids: NameList): Pager {
  return {
    async nextPage() {
      const page = await pager.nextPage();
      return { ...page, set: page.set.filter(({ id }) => ids.has(id)), gone: page.gone.filter((id) => ids.has(id)) };
    },
  };
}

/** A service as the holder of a scope may use it. It has no `answerNode`. */
class ScopedService implements Service {
  private readonly inner: Service;
  private readonly scope: Scope;

  constructor(inner: Service, scope: Scope) {
    this.inner = inner;
    this.scope = scope;
  }

  readonly timeRules: Service["timeRules"] = (fleet) => {
    requireName(this.scope, "fleet", fleet);
    return this.inner.timeRules(fleet);
  };

  readonly definitionOf: Service["definitionOf"] = () => refuseWhole();
  readonly idsMatching: Service["idsMatching"] = () => refuseWhole();

  async perform(op: Operation, given: unknown): Promise<object> {
    const args = validate(operationSchemas[op], given, op);
    const touches = (operationRules[op].touches as (args: unknown) => Touches)(args);
    this.check(touches);
    if (op === "ingest") {
      const { fleet, fixes, ...options } = args as Arguments<"ingest">;
      return this.write(fleet, readRecords(fixes, this.timeRules(fleet), options));
    }
    const result = await this.inner.perform(op, given, this.scope.ids).catch((error) => {
      this.check(touches);
      throw censored(error);
    });
    // A node may have heard of the watch only while it answered.
    if (!operationRules[op].writes) this.check(touches);
    return touches.lists ? this.listed(touches.lists, result as { rows: WatchInfo[] }) : result;
  }

  async write(fleet: string, write: ParsedWrite): ReturnType<Service["write"]> {
    requireName(this.scope, "fleet", fleet);
    if (this.scope.ids) for (const id of write.batch.ids) requireId(this.scope, id);
    return this.inner.write(fleet, write).catch((error) => Promise.reject(censored(error)));
  }

  readonly query: Service["query"] = (input, signal, options = {}) =>
    options.part === undefined ? scopedQuery(this.inner, this.scope, input, signal, options) : refuseWhole();

  async *subscribe(watch: string, after: string | undefined, signal: AbortSignal): AsyncGenerator<EventPage, void> {
    const { ids } = this.scope;
    this.check({ watch });
    try {
      const pages = this.inner.subscribe(watch, after, signal);
      for await (const page of ids ? ownEvents(pages, (event) => isAbout(event, ids)) : pages) {
        this.check({ watch });
        yield page;
      }
    } catch (error) {
      this.check({ watch });
      throw censored(error);
    }
  }

  readonly follow: Service["follow"] = async (query, signal, part) => {
    const { ids } = this.scope;
    if (part !== undefined) refuseWhole();
    requireName(this.scope, "fleet", query.fleet);
    const known = ids?.prefixes.length === 0 ? [...ids.exact] : undefined;
    const wanted = query.ids ? query.ids.filter((id) => ids?.has(id) ?? true) : known;
    const pager = await this.inner.follow({ ...query, ids: wanted }, signal);
    // Objects that come later may match a prefix too.
    return ids && !wanted ? onlyVisible(pager, ids) : pager;
  };

  private check({ isWhole, fleet, layer, watch, watched, id, isOfAllObjects }: Touches): void {
    const { scope } = this;
    if (isWhole) refuseWhole();
    if (fleet !== undefined) requireName(scope, "fleet", fleet);
    if (layer !== undefined) requireName(scope, "layer", layer);
    if (watch !== undefined) requireName(scope, "watch", watch);
    if (id !== undefined) requireId(scope, id);
    if (isOfAllObjects && scope.ids) throw forbidden("this bears on all objects, and the token allows only some");
    if (
      [watched, watch !== undefined && this.inner.definitionOf(watch)].some((one) => one && !allowsWatched(scope, one))
    )
      throw forbidden(`the token does not allow the fleets and the layer of the watch ${show(watch)}`);
  }

  private listed(kind: NonNullable<Touches["lists"]>, { rows }: { rows: WatchInfo[] }): object {
    const { scope } = this;
    const allowed = rows.filter((row) => scope[kind].has(row.name) && (kind !== "watch" || allowsWatched(scope, row)));
    return {
      rows: allowed.map((row) => (row.ids ? { ...row, ids: row.ids.filter((id) => scope.ids?.has(id) ?? true) } : row)),
    };
  }
}

/** What the holder of a grant may use of a backend. Roles are checked by the routes and ops, which each name one. */
export function guarded(backend: Backend, { scope }: Grant): Backend {
  if (!scope) return backend;
  const service = new ScopedService(backend.service, scope);
  const { standing, mapStyle } = backend;
  return {
    service,
    standing,
    mapStyle,
    capture: refuseWhole,
    metrics: refuseWhole,
    status: refuseWhole,
    readiness: refuseWhole,
  };
}
