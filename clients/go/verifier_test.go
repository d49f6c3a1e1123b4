package strathonauth

import (
	"context"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"
)

// test/interop/clients.test.ts runs these against a real service, and checks the usage that they leave.
func TestConcurrentUse(t *testing.T) {
	plain, limited := os.Getenv("PLAIN_KEY"), os.Getenv("LIMITED_KEY")
	if plain == "" {
		t.Fatal("this needs a running service: npm run test:interop -- clients")
	}
	verifier, err := NewVerifier(Options{MaxCacheEntries: 8, Timeout: 10 * time.Second})
	if err != nil {
		t.Fatal(err)
	}
	defer verifier.Close()
	var group sync.WaitGroup
	var mu sync.Mutex
	statuses := map[int]int{}
	for n := range 20 {
		group.Go(func() {
			needs := Requirements{ClientIP: netip.AddrFrom4([4]byte{192, 0, 2, byte(n % 10)})}
			for range 50 {
				time.Sleep(25 * time.Millisecond)
				for _, key := range []string{plain, limited} {
					status := 200
					if _, err := verifier.Verify(context.Background(), "Bearer "+key, needs); err != nil {
						status = AsFailure(err).HTTPStatus()
					}
					mu.Lock()
					statuses[status]++
					mu.Unlock()
				}
			}
		})
	}
	group.Wait()
	if statuses[200] != 1300 || statuses[429] != 700 || verifier.cache.kept.size.Load() != 8 {
		t.Errorf("statuses %v, with %d answers kept", statuses, verifier.cache.kept.size.Load())
	}
}

func TestClientAddress(t *testing.T) {
	guard := Guard{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	for _, row := range [][3]string{
		{"192.0.2.1:5000", "198.51.100.1", "192.0.2.1"},
		{"[::ffff:10.0.0.1]:5000", "198.51.100.1, [2001:db8::1]:80, 10.0.0.2", "2001:db8::1"},
		{"10.0.0.1:5000", "", "10.0.0.1"},
		{"10.0.0.1:5000", "198.51.100.1, unknown", "invalid IP"},
	} {
		if got := guard.clientAddress(row[0], []string{row[1]}).String(); got != row[2] {
			t.Errorf("%q: got %s", row, got)
		}
	}
}
