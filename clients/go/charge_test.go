package strathonauth

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"testing"
	"time"
)

// test/interop/clients.test.ts gives this two keys that have a limit of 100. The second works only from 192.0.2.1.
func TestWhatCountsAsTheSameRequest(t *testing.T) {
	key, fenced := os.Getenv("CHARGED_KEY"), os.Getenv("FENCED_KEY")
	if key == "" {
		t.Fatal("this needs a running service: npm run test:interop -- clients")
	}
	var verifiers [2]*Verifier
	for i := range verifiers {
		verifier, err := NewVerifier(Options{Timeout: 10 * time.Second})
		if err != nil {
			t.Fatal(err)
		}
		defer verifier.Close()
		verifiers[i] = verifier
	}
	ctx := context.Background()
	for _, step := range []struct {
		name            string
		verifier        int
		key, peer, want string
	}{
		{"the first guard", 0, key, "192.0.2.1", "99 left"},
		{"a second guard", 0, key, "192.0.2.1", "99 left"},
		{"another verifier", 1, key, "192.0.2.1", "98 left"},
		{"another key", 0, fenced, "192.0.2.1", "99 left"},
		{"another address", 0, fenced, "192.0.2.2", "request IP not in key's allowed_ips"},
		{"the first key again", 0, key, "192.0.2.2", "98 left"},
	} {
		header := func(name string) []string { return map[string][]string{"Authorization": {"Bearer " + step.key}}[name] }
		var err error
		ctx, err = Guard{Verifier: verifiers[step.verifier]}.Admit(ctx, header, step.peer, 1)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(IdentityFrom(ctx).Limits[0].Remaining, " left")
		}
		if got != step.want {
			t.Errorf("%s: got %q, and not %q", step.name, got, step.want)
		}
	}

	upgrade := http.Header{"Authorization": {"Bearer " + key}, "Upgrade": {"h2c"}}
	guard := Guard{Verifier: verifiers[0]}
	connection, _ := guard.Admit(context.Background(), upgrade.Values, "", 1)
	upgrade.Del("Upgrade")
	for _, left := range []uint64{96, 95} {
		ctx, err := guard.Admit(connection, upgrade.Values, "", 1)
		if err != nil || IdentityFrom(ctx).Limits[0].Remaining != left {
			t.Errorf("a request after an upgrade to h2c did not leave %d: %v", left, err)
		}
	}
}
