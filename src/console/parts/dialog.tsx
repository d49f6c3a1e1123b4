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

/** A button that asks first. */
export function Confirmed({ verb, title, isDangerous = false, act, children }: ConfirmedProps): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  const close = (): void => setOpen(false);
  // A call that is on its way cannot be taken back, so the dialog stays until its outcome is known.
  const [isBusy, setBusy] = useState(false);
  async function submit(): Promise<void> {
    setBusy(true);
    await act().finally(() => setBusy(false));
    close();
  }
  const cancel = (
    <button type="button" disabled={isBusy} onClick={close}>
      Cancel
    </button>
  );
  return (
    <>
      <button type="button" class={isDangerous ? "danger" : undefined} onClick={() => setOpen(true)}>
        {verb}
      </button>
      {isOpen && (
        <Dialog title={title} onEscape={isBusy ? undefined : close}>
          <Form submit={verb} isDangerous={isDangerous} onSubmit={submit} cancel={cancel}>
            {children}
          </Form>
        </Dialog>
      )}
    </>
  );
}
