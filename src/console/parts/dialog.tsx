import type { ComponentChildren, JSX } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { Form } from "./form.js";

interface Props {
  title: string;
  /** Without it, Escape does not close the dialog. */
  onEscape?: (() => void) | undefined;
  children: ComponentChildren;
}

export function Dialog({ title, onEscape, children }: Props): JSX.Element {
  const element = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const dialog = element.current;
    dialog?.showModal();
    // Closing, unlike removing, gives the focus back.
    return () => dialog?.close();
  }, []);
  const reopen = (): void => void (element.current?.isConnected && element.current.showModal());
  return (
    <dialog ref={element} aria-labelledby={id} onClose={onEscape ?? reopen}>
      <h2 id={id}>{title}</h2>
      {children}
    </dialog>
  );
}

interface ConfirmedProps {
  /** On the button, and on the one that confirms. */
  verb: string;
  title: string;
  isDangerous?: boolean;
  act(): Promise<void>;
  children: ComponentChildren;
}

/** A form in a dialog, which closes once `act` has succeeded. */
export function FormDialog({
  verb,
  title,
  isDangerous,
  act,
  onClose,
  children,
}: ConfirmedProps & { onClose(): void }): JSX.Element {
  // A call that is on its way cannot be taken back, so the dialog stays until its outcome is known.
  const [isBusy, setBusy] = useState(false);
  async function submit(): Promise<void> {
    setBusy(true);
    await act().finally(() => setBusy(false));
    onClose();
  }
  const cancel = (
    <button type="button" disabled={isBusy} onClick={onClose}>
      Cancel
    </button>
  );
  return (
    <Dialog title={title} onEscape={isBusy ? undefined : onClose}>
      <Form submit={verb} isDangerous={isDangerous} onSubmit={submit} cancel={cancel}>
        {children}
      </Form>
    </Dialog>
  );
}

/** A button that asks first. */
export function Confirmed(props: ConfirmedProps): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  return (
    <>
      <button type="button" class={props.isDangerous ? "danger" : undefined} onClick={() => setOpen(true)}>
        {props.verb}
      </button>
      {isOpen && <FormDialog {...props} onClose={() => setOpen(false)} />}
    </>
  );
}
