import { type JSX, render } from "preact";
import { useCallback, useState } from "preact/hooks";
import { type Caller, KEY_ENDED } from "./api.js";
import { SecretDialog } from "./parts/secret.js";
import { Shell } from "./shell.js";
import { SignIn } from "./views/sign-in.js";

/** In sessionStorage, which outlasts a reload but not the tab. */
const STORED_KEY = "strathon-auth.key";

function App(): JSX.Element {
  const [caller, setCaller] = useState<Caller>();
  const [notice, setNotice] = useState<string>();
  // Kept up here, so that rotating one's own key cannot take its successor off the screen.
  const [secrets, setSecrets] = useState<string[]>([]);
  const [secret] = secrets;
  const showSecret = (added: string): void => setSecrets((earlier) => [...earlier, added]);

  const signOut = useCallback((reason?: string): void => {
    sessionStorage.removeItem(STORED_KEY);
    setNotice(reason);
    setCaller(undefined);
  }, []);

  /** A refusal can arrive after the user has signed in with another key. */
  function onKeyEnded(ended: string): void {
    if (sessionStorage.getItem(STORED_KEY) === ended) signOut(KEY_ENDED);
  }

  function onSignedIn(signedIn: Caller): void {
    sessionStorage.setItem(STORED_KEY, signedIn.secret);
    setCaller(signedIn);
  }

  return (
    <>
      {caller ? (
        <Shell caller={caller} signOut={signOut} onKeyEnded={onKeyEnded} showSecret={showSecret} />
      ) : (
        <SignIn
          stored={sessionStorage.getItem(STORED_KEY)}
          notice={notice}
          onSignedIn={onSignedIn}
          onRefused={signOut}
        />
      )}
      {secret && <SecretDialog key={secret} secret={secret} onClose={() => setSecrets((all) => all.slice(1))} />}
    </>
  );
}

document.body.replaceChildren();
render(<App />, document.body);
