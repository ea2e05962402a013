import { signal } from "@preact/signals";
import { render, type VNode } from "preact";
import { counted } from "./format.js";
import { go, goToFleet, param } from "./model/address.js";
import { link, signIn, tokenWanted } from "./model/session.js";
import { EventList } from "./panels/events.js";
import { Fences } from "./panels/fences.js";
import { Reports } from "./panels/reports.js";
import { Stage } from "./panels/stage.js";
import { Vehicles } from "./panels/vehicles.js";
import { Watches } from "./panels/watches.js";
import { type Parts, partsOf } from "./parts.js";
import { Field, Form, optionsOf } from "./widgets/forms.js";

const panels = { vehicles: Vehicles, events: EventList, fences: Fences, watches: Watches, reports: Reports };
const tabs = Object.keys(panels) as (keyof typeof panels)[];
const linkTexts = {
  connecting: "Connecting…",
  connected: "Connected",
  reconnecting: "Connection lost. Retrying…",
  closed: "Signed out. Reload the page.",
};

const started = signal<Parts | Error | undefined>(undefined);

function FleetChoice({ catalog }: Parts): VNode | null {
  const fleet = catalog.fleet.value;
  if (!fleet) return null;
  return (
    <>
      <select aria-label="Fleet" value={fleet.name} onChange={({ currentTarget }) => goToFleet(currentTarget.value)}>
        {optionsOf((catalog.fleets.value ?? []).map(({ name }) => name))}
      </select>
      <span id="sizes" class="quiet">
        {counted(fleet.objects, "vehicle")} · {counted(fleet.fixes, "fix", "fixes")}
      </span>
    </>
  );
}

function Side(parts: Parts): VNode {
  const chosen = tabs.find((tab) => tab === param("tab")) ?? tabs[0];
  const Panel = panels[chosen];
  const onKeyDown = ({ key }: KeyboardEvent): void => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    const tab = step && tabs.at((tabs.indexOf(chosen) + step) % tabs.length);
    if (!tab) return;
    go({ tab });
    document.getElementById(`${tab}-tab`)?.focus();
  };
  return (
    <aside>
      <div role="tablist" aria-label="Panels">
        {tabs.map((tab) => (
          <button
            key={tab}
            id={`${tab}-tab`}
            type="button"
            role="tab"
            aria-selected={tab === chosen}
            tabIndex={tab === chosen ? 0 : -1}
            onKeyDown={onKeyDown}
            onClick={() => go({ tab })}
          >
            {tab}
          </button>
        ))}
      </div>
      <section key={chosen} role="tabpanel" aria-labelledby={`${chosen}-tab`}>
        <Panel {...parts} />
      </section>
    </aside>
  );
}

function SignIn({ wasRefused, give }: NonNullable<typeof tokenWanted.value>): VNode {
  return (
    <div id="sign-in" class="card">
      <Form label="Sign in" onSubmit={({ token }: { token: string }) => give(token.trim())}>
        <h2>This server needs a token</h2>
        <p class="quiet">
          {wasRefused
            ? "The server refused that token. Try another."
            : "The page shows what it may read. Fences and watches need an admin's."}
        </p>
        <Field label="Token">
          <input name="token" type="password" autocomplete="off" required ref={(input) => input?.focus()} />
        </Field>
        <div class="row">
          <button type="submit" class="primary">
            Connect
          </button>
        </div>
      </Form>
    </div>
  );
}

function App(): VNode {
  const parts = started.value instanceof Error ? undefined : started.value;
  return (
    <>
      <header>
        <h1>
          <img src="console/icon.svg" alt="" />
          Wakeline
        </h1>
        {parts && <FleetChoice {...parts} />}
        <span id="link" role="status" class={link.value}>
          {linkTexts[link.value]}
        </span>
      </header>
      {parts && (
        <main>
          <Stage {...parts} />
          <Side {...parts} />
        </main>
      )}
      {started.value instanceof Error && <p class="empty error">The page cannot start: {started.value.message}</p>}
      {tokenWanted.value && <SignIn {...tokenWanted.value} />}
    </>
  );
}

render(<App />, document.body);
started.value = await signIn()
  .then(partsOf)
  .catch((error: Error) => error);
