package strathonauth

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	authv1 "github.com/strathon/strathon-auth/clients/go/gen/strathon/auth/v1"
)

func TestReports(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := make(chan string, 10)
		failures := []error{&net.OpError{Op: "dial"}, nil, errors.New("it may have been counted"), nil}
		r := &reporter{maxUnsent: 2500, send: func(reports []*authv1.UsageReport) (err error) {
			for _, report := range reports {
				if !report.Used || report.Accepted != 4 || report.GetCost() != 12 {
					t.Errorf("wrong report: %v", report)
				}
			}
			calls <- fmt.Sprint(len(reports), " at ", time.Now().Second())
			err, failures = failures[0], failures[1:]
			return err
		}}
		var group sync.WaitGroup
		for range 4 {
			group.Go(func() {
				for n := range 2500 {
					r.add(usage{"stra_", fmt.Sprint(n), 1, 3})
				}
			})
		}
		group.Wait()
		r.add(usage{"stra_", "one too many", 1, 3})
		for _, want := range []string{"1000 at 2", "1000 at 4", "1000 at 4", "500 at 6"} {
			if got := <-calls; got != want {
				t.Errorf("got a call of %s, and not of %s", got, want)
			}
		}
	})
}
