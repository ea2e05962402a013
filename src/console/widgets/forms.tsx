import type { ComponentChildren, VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { go, param } from "../model/address.js";

export function Field({ label, children }: { label: string; children: ComponentChildren }): VNode {
  return (
    // biome-ignore lint/a11y/noLabelWithoutControl: the control is among the children
    <label class="field">
      <span>{label}</span>
      {children}
    </label>
  );
}

/** Its text is kept in the address, under `name`. */
export function Search({ name, label, hint }: { name: string; label: string; hint: string }): VNode {
  return (
    <input
      type="search"
      placeholder={hint}
      aria-label={label}
      value={param(name) ?? ""}
      onInput={({ currentTarget }) => go({ [name]: currentTarget.value || undefined })}
    />
  );
}

export const optionsOf = (names: string[]): VNode[] => names.map((name) => <option key={name}>{name}</option>);

/** Hands over its fields by name, and shows what goes wrong with them. */
export function Form<Fields>({
  label,
  onSubmit,
  children,
}: {
  label: string;
  onSubmit(fields: Fields): unknown;
  children: ComponentChildren;
}): VNode {
  const [problem, setProblem] = useState("");
  const submit = async (event: SubmitEvent): Promise<void> => {
    event.preventDefault();
    setProblem("");
    await onSubmit(Object.fromEntries(new FormData(event.target as HTMLFormElement)) as Fields);
  };
  return (
    <form aria-label={label} onSubmit={(event) => void submit(event).catch((error) => setProblem(error.message))}>
      {children}
      {problem && (
        <p class="error" role="alert">
          {problem}
        </p>
      )}
    </form>
  );
}

/** It takes a second click, since nothing can be undone. */
export function Delete({ what, onDelete }: { what: string; onDelete(): void }): VNode {
  const [isAsking, setAsking] = useState(false);
  return (
    <button
      type="button"
      class="danger"
      onBlur={() => setAsking(false)}
      onClick={() => (isAsking ? onDelete() : setAsking(true))}
    >
      {isAsking ? "Really delete?" : `Delete ${what}`}
    </button>
  );
}

/** What `load` gives for the present `key`; never that of an earlier one. */
export function useLoaded<Value>(
  key: string,
  load: (signal: AbortSignal) => Promise<Value>,
): { value?: Value; problem?: string } {
  const [state, setState] = useState<{ key?: string; value?: Value; problem?: string }>({});
  useEffect(() => {
    const stop = new AbortController();
    load(stop.signal).then(
      (value) => stop.signal.aborted || setState({ key, value }),
      (error) => stop.signal.aborted || setState({ key, problem: error.message }),
    );
    return () => stop.abort();
  }, [key]);
  return state.key === key ? state : {};
}
