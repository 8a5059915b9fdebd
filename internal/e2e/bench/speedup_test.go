package bench

import (
	"net/http"
	"slices"
	"testing"
	"time"
)

// BenchmarkSpeedup gives this module's speed as a multiple of the hand-written
// middleware's. The two take short turns and the median turn counts, so that a
// machine whose speed drifts does not decide the result. Use -benchtime 15x.
func BenchmarkSpeedup(b *testing.B) {
	for _, f := range fleets() {
		b.Run("alg="+f.algorithm, func(b *testing.B) {
			c, theirs, least := f.caller(), handwritten(f), limit(f)
			const step = liveTokens / 10
			var seen, first, atLimit, share []float64
			for b.Loop() {
				var usual, unseen float64
				ours := execauth(f)
				for from := 0; from < liveTokens; from += step {
					usual += c.turn(b, theirs, from, step) / 10
					unseen += c.turn(b, ours, from, step) / 10
				}
				var hit, floor float64
				for range 5 {
					hit += c.turn(b, ours, 0, 2*liveTokens) / 5
					floor += c.turn(b, least, 0, 2*liveTokens) / 5
				}
				first, seen = append(first, usual/unseen), append(seen, usual/hit)
				atLimit, share = append(atLimit, usual/floor), append(share, 100*floor/hit)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(seen), "x-seen")
			b.ReportMetric(median(atLimit), "x-limit")
			b.ReportMetric(median(share), "%-of-limit")
			b.ReportMetric(median(first), "x-first")
		})
	}
}

// turn returns the seconds that each of some heartbeats takes.
func (c *caller) turn(b *testing.B, h http.Handler, from, requests int) float64 {
	start := time.Now()
	for i := range requests {
		c.heartbeat(b, h, from+i)
	}
	return time.Since(start).Seconds() / float64(requests)
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}
