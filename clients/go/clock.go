package strathonauth

import (
	"sync/atomic"
	"time"
)

// instant is a reading of the monotonic clock. No lease depends on this machine's wall clock.
type instant int64

var clockStart = time.Now()

func monotonicNow() instant { return instant(time.Since(clockStart)) }

func (i instant) add(d time.Duration) instant { return i + instant(d) }

func (i instant) since(earlier instant) time.Duration { return time.Duration(i - earlier) }

// coarseInstant is written at most once a second, so that busy goroutines do not contend for it.
type coarseInstant struct{ value atomic.Int64 }

func (c *coarseInstant) load() instant { return instant(c.value.Load()) }

func (c *coarseInstant) advance(now instant) {
	if now.since(c.load()) > time.Second {
		c.value.Store(int64(now))
	}
}
