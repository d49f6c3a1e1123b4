// Forms check nothing themselves. The service names the field that it refuses, and its message is shown there.
import { type Timestamp, timestampFromDate, timestampMs } from "@bufbuild/protobuf/wkt";
import { type ComponentChildren, createContext, type JSX } from "preact";
import { useContext, useEffect, useId, useRef, useState } from "preact/hooks";
import { messageOf } from "../api.js";

interface Problem {
  field: string | undefined;
  text: string;
}

const ProblemContext = createContext<Problem | undefined>(undefined);

function problemOf(error: unknown, form: HTMLFormElement): Problem {
  const message = messageOf(error);
  const isEscalation = message.startsWith("cannot grant");
  const [, field, text = ""] = isEscalation
    ? ["", "scopes", message]
    : (/^(?:api_key_)?(\w+)\S*: (.*)/s.exec(message) ?? []);
  return field && form.elements.namedItem(field)
    ? { field, text: text.replace(/^[a-z]/, (letter) => letter.toUpperCase()) }
    : { field: undefined, text: message };
}

interface FormProps {
  submit: string;
  isDangerous?: boolean;
  onSubmit(): Promise<void>;
  onInput?(): void;
  cancel?: ComponentChildren;
  children: ComponentChildren;
}

export function Form({ submit, isDangerous, onSubmit, onInput, cancel, children }: FormProps): JSX.Element {
  const [problem, setProblem] = useState<Problem>();
  const [isBusy, setBusy] = useState(false);
  const element = useRef<HTMLFormElement>(null);
  useEffect(() => element.current?.querySelector<HTMLElement>('[aria-invalid="true"]')?.focus(), [problem]);

  async function send(event: Event): Promise<void> {
    event.preventDefault();
    const form = element.current;
    if (isBusy || !form) return;
    setBusy(true);
    setProblem(undefined);
    await onSubmit().catch((error: unknown) => setProblem(problemOf(error, form)));
    setBusy(false);
  }

  return (
    <form ref={element} onSubmit={send} onInput={onInput} aria-busy={isBusy}>
      <ProblemContext.Provider value={problem}>{children}</ProblemContext.Provider>
      {problem && !problem.field && (
        <p class="problem" role="alert">
          {problem.text}
        </p>
      )}
      <div class="actions">
        {cancel}
        <button type="submit" class={isDangerous ? "primary danger" : "primary"} aria-disabled={isBusy}>
          {isBusy ? "Working…" : submit}
        </button>
      </div>
    </form>
  );
}

interface Labelled {
  /** As the service calls it. */
  name: string;
  label: string;
  hint?: string | undefined;
}

function useNote({ name, hint }: Labelled): { id: string; isInvalid: boolean; note: JSX.Element } {
  const problem = useContext(ProblemContext);
  const id = useId();
  const isInvalid = problem?.field === name;
  const note = (
    <p id={id} class={isInvalid ? "note wrong" : "note"} role={isInvalid ? "alert" : undefined}>
      {isInvalid ? problem.text : hint}
    </p>
  );
  return { id, isInvalid, note };
}

interface FieldProps extends Labelled {
  value: string;
  onInput(value: string): void;
  type?: "text" | "password" | "datetime-local" | "number";
  placeholder?: string;
}

export function Field({ value, onInput, type = "text", placeholder, ...labelled }: FieldProps): JSX.Element {
  const { id, isInvalid, note } = useNote(labelled);
  const attributes = { value, placeholder, type: type as "text", step: type === "number" ? "any" : undefined };
  return (
    <div class="field">
      <label for={`${id}-input`}>{labelled.label}</label>
      <input
        {...attributes}
        id={`${id}-input`}
        name={labelled.name}
        dir="auto"
        autocomplete="off"
        spellcheck={false}
        aria-describedby={id}
        aria-invalid={isInvalid}
        onInput={(event) => onInput(event.currentTarget.value)}
      />
      {note}
    </div>
  );
}

interface CheckboxProps {
  label: string;
  isChecked: boolean;
  onChange(isChecked: boolean): void;
}

export function Checkbox({ label, isChecked, onChange }: CheckboxProps): JSX.Element {
  return (
    <label class="checkbox">
      <input type="checkbox" checked={isChecked} onChange={(event) => onChange(event.currentTarget.checked)} />
      {label}
    </label>
  );
}

/** Several inputs that make one field. */
export function Group({ children, ...labelled }: Labelled & { children: ComponentChildren }): JSX.Element {
  const { id, isInvalid, note } = useNote(labelled);
  return (
    <fieldset class="field" name={labelled.name} tabIndex={-1} aria-describedby={id} aria-invalid={isInvalid}>
      <legend>{labelled.label}</legend>
      {children}
      {note}
    </fieldset>
  );
}

/** Reads the text of a datetime-local input. */
export function timestampOf(text: string): Timestamp | undefined {
  return text ? timestampFromDate(new Date(text)) : undefined;
}

/** As a datetime-local input takes it. */
export function localTime(timestamp: Timestamp, precision: "minutes" | "seconds"): string {
  const ms = timestampMs(timestamp);
  const text = new Date(ms - new Date(ms).getTimezoneOffset() * 60_000).toISOString();
  return text.slice(0, precision === "minutes" ? 16 : 19);
}

export function wordsIn(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}
