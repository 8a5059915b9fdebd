package tiToken

import (
	"sync/atomic"
	"time"
)

// clockSync is how soon a systemClock follows a step of the wall clock.
const clockSync = 10 * time.Millisecond

// systemClock returns a clock that tells what time.Now does, at half the cost. time.Now
// reads the wall clock and the monotonic clock, and time.Since only the second.
func systemClock() func() time.Time {
	var last atomic.Pointer[time.Time]
	return func() time.Time {
		if read := last.Load(); read != nil {
			if passed := time.Since(*read); passed >= 0 && passed < clockSync {
				return read.Add(passed)
			}
		}
		now := time.Now()
		last.Store(&now)
		return now
	}
}
