package bench

import (
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

func inTurn(b *testing.B, f *fleet, h http.Handler) {
	c := f.caller()
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		c.heartbeat(b, h, i)
	}
}

func BenchmarkChain(b *testing.B) {
	for _, f := range fleets() {
		run := func(name string, bench func(*testing.B)) { b.Run("alg="+f.algorithm+"/by="+name, bench) }
		for _, peer := range peers {
			run(peer.name, func(b *testing.B) { inTurn(b, f, peer.build(f)) })
		}
		run("limit", func(b *testing.B) { inTurn(b, f, limit(f)) })
		run("seen", func(b *testing.B) { inTurn(b, f, f.warm(b, execauth(f))) })
		run("first", func(b *testing.B) {
			var h http.Handler
			c := f.caller()
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if i%liveTokens == 0 {
					h = execauth(f)
				}
				c.heartbeat(b, h, i)
			}
		})
		run("signature", func(b *testing.B) {
			method, parser := jwt.GetSigningMethod(f.algorithm), jwt.NewParser()
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				raw := strings.TrimPrefix(f.headers[i%liveTokens], "Bearer ")
				dot := strings.LastIndexByte(raw, '.')
				if err := method.Verify(raw[:dot], testkit.Must(parser.DecodeSegment(raw[dot+1:])), f.verifyKey); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkCores is for -cpu 1,2.
func BenchmarkCores(b *testing.B) {
	for _, f := range fleets() {
		b.Run("alg="+f.algorithm, func(b *testing.B) {
			h := f.warm(b, execauth(f))
			var callers atomic.Int64
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				c := f.caller()
				for i := int(callers.Add(1)) * 4099; pb.Next(); i++ {
					c.heartbeat(b, h, i)
				}
			})
		})
	}
}

// BenchmarkCrowd fills the cache, and then overruns it. RS256 has the longest
// tokens, and HS512 the cheapest check to compare with. Signing takes minutes.
func BenchmarkCrowd(b *testing.B) {
	for _, crowd := range []struct {
		algorithm string
		size      int
	}{{"RS256", 100_000}, {"HS512", 1_000_000}} {
		b.Run(fmt.Sprintf("alg=%s/tokens=%d", crowd.algorithm, crowd.size), func(b *testing.B) {
			f := newFleet(crowd.algorithm, crowd.size)
			before := liveHeap()
			c, theirs, ours := f.caller(), handwritten(f), f.warm(b, execauth(f))
			var costs []float64
			for from := 0; b.Loop(); from += liveTokens {
				costs = append(costs, c.turn(b, ours, from, liveTokens)/c.turn(b, theirs, from, liveTokens))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(costs), "x-cost")
			b.ReportMetric(slices.Max(costs), "x-cost-worst")
			b.ReportMetric((liveHeap()-before)/(1<<20), "cache-MiB")
			runtime.KeepAlive(ours)
			runtime.KeepAlive(f)
		})
	}
}

func liveHeap() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
