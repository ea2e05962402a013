import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { SinkInfo, WatchInfo } from "../../client/index.js";
import { counted } from "../format.js";
import { report } from "../model/notices.js";
import { type Fields, fieldsOf, type Kind, kindOf, newWatchOf, patchOf, summaryOf } from "../model/watch-form.js";
import type { Parts } from "../parts.js";
import { Delete, Field, Form, optionsOf } from "../widgets/forms.js";

function Delivery({ url, state, lag, lastError }: SinkInfo): VNode {
  const text = {
    idle: "all delivered",
    delivering: `${counted(lag, "event")} on the way`,
    retrying: `failing, ${lag} waiting: ${lastError}`,
  }[state];
  return (
    <p class={state === "retrying" ? "error" : "enter"}>
      {url}: {text}
    </p>
  );
}

function WatchForm({ db, catalog, watch, onDone }: Parts & { watch: WatchInfo | undefined; onDone(): void }): VNode {
  const [kind, setKind] = useState<Kind>(watch ? kindOf(watch) : "fences");
  const [given, fleet, sinks] = [fieldsOf(watch), watch?.fleet ?? catalog.fleetName.value ?? "", catalog.sinks.value];
  const own = sinks?.filter((one) => one.watch === watch?.name) ?? [];
  const [sink] = own;
  async function save(fields: Fields): Promise<void> {
    const name = watch?.name ?? fields.name;
    if (watch) await db.updateWatch(name, patchOf(kind, fields, watch));
    else await db.putWatch(name, newWatchOf(fleet, kind, fields));
    const { url, secret } = fields;
    if (url && (url !== sink?.url || secret)) {
      const isTaken = !sink && sinks?.some((one) => one.name === name);
      await db.putSink(sink?.name ?? (isTaken ? `${name.slice(0, 50)}-${Date.now().toString(36)}` : name), {
        watch: name,
        url,
        secret: secret || undefined,
        maxEvents: sink?.maxEvents,
      });
    } else if (!url && sink) await db.deleteSink(sink.name);
    onDone();
  }
  async function remove({ name }: WatchInfo): Promise<void> {
    for (const one of own) await db.deleteSink(one.name);
    await db.deleteWatch(name);
    onDone();
  }
  const number = (name: keyof Fields, label: string, required = false): VNode => (
    <Field key={name} label={label}>
      <input name={name} type="number" min="0" step="any" required={required} defaultValue={given[name]} />
    </Field>
  );
  return (
    <Form label="Watch" onSubmit={save}>
      <h2>{watch?.name ?? `A new watch of ${fleet}`}</h2>
      {watch ? (
        <p class="quiet">{summaryOf(watch)}</p>
      ) : (
        <>
          <Field label="Name">
            <input name="name" required />
          </Field>
          <Field label="Tell me when a vehicle">
            <select value={kind} onChange={({ currentTarget }) => setKind(currentTarget.value as Kind)}>
              <option value="fences">enters or leaves a fence, or speeds</option>
              <option value="silence">falls silent</option>
              <option value="near">comes near another</option>
            </select>
          </Field>
          {kind === "fences" && (
            <Field label="Layer">
              <select name="layer">
                {optionsOf(catalog.layers.value.map(({ name }) => name))}
                <option value="">anywhere</option>
              </select>
            </Field>
          )}
          {kind === "near" && (
            <Field label="Of the fleet">
              <select name="other">
                {optionsOf([...new Set([fleet, ...(catalog.fleets.value ?? []).map(({ name }) => name)])])}
              </select>
            </Field>
          )}
        </>
      )}
      {kind === "fences" && [number("speed", "Only above (km/h)"), number("dwell", "Also after staying (minutes)")]}
      {kind === "silence" && number("silence", "For (minutes)", true)}
      {kind === "near" && number("distance", "Within (metres)", true)}
      {sinks && (
        <>
          <Field label="Webhook">
            <input name="url" type="url" placeholder="https://…" defaultValue={sink?.url} />
          </Field>
          <Field label="Signing secret">
            <input name="secret" type="password" autocomplete="off" placeholder="whsec_…" />
          </Field>
          {sink && (
            <p class="quiet">
              A stored secret, headers or a login in the address are not shown. A new address or secret replaces them
              all.
            </p>
          )}
        </>
      )}
      <div class="row">
        <button type="submit" class="primary">
          Save
        </button>
        <button type="button" onClick={onDone}>
          Cancel
        </button>
        {watch && <Delete what="watch" onDelete={() => remove(watch).catch(report)} />}
      </div>
    </Form>
  );
}

export function Watches(parts: Parts): VNode {
  const { catalog } = parts;
  const [edited, setEdited] = useState<{ watch: WatchInfo | undefined }>();
  const onDone = (): void => {
    setEdited(undefined);
    catalog.refresh();
  };
  if (edited) return <WatchForm {...parts} watch={edited.watch} onDone={onDone} />;
  return (
    <>
      <div class="row">
        <button type="button" disabled={!catalog.fleetName.value} onClick={() => setEdited({ watch: undefined })}>
          New watch
        </button>
      </div>
      {catalog.watches.value.map((watch) => (
        <article key={watch.name} class="card">
          <div class="row">
            <h3>{watch.name}</h3>
            <button type="button" aria-label={`Edit ${watch.name}`} onClick={() => setEdited({ watch })}>
              Edit
            </button>
          </div>
          <p class="quiet">
            {summaryOf(watch)} · {counted(watch.kept, "event")}
          </p>
          {catalog.sinks.value
            ?.filter((sink) => sink.watch === watch.name)
            .map((sink) => (
              <Delivery key={sink.name} {...sink} />
            ))}
        </article>
      ))}
    </>
  );
}
