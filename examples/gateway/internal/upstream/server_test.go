package upstream

// These tests use a fake clock, and connections in memory.

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	serverA, serverB, serverC = "127.0.0.1", "127.0.0.2", "127.0.0.3"
	never                     = 10 * time.Minute
)

// A conduct is how a server behaves. The zero conduct answers at once.
type conduct struct {
	connect, answer time.Duration
	status          int
	refuses, drops  bool
	body            time.Duration // between the headers and a body
	cutsBody        bool
	passesProbes    bool // whatever else it does
}

// A farm is a Pool and its servers, each known by its address.
type farm struct {
	*testPool
	t *testing.T

	mu                   sync.Mutex
	conducts             map[string]conduct
	calls, probes, conns map[string]int // conns are those that are open
}

func withFarm(t *testing.T, hosts []string, test func(*testing.T, *farm)) {
	synctest.Test(t, func(t *testing.T) {
		var urls []string
		for _, host := range hosts {
			urls = append(urls, "http://"+host)
		}
		f := &farm{testPool: newTestPool(urls...), t: t, conducts: map[string]conduct{}, calls: map[string]int{}, probes: map[string]int{}, conns: map[string]int{}}
		f.Dial = f.accept
		go f.probeResting(t.Context())
		t.Cleanup(func() {
			time.Sleep(2 * never)
			synctest.Wait()
			for _, o := range f.origins {
				for _, s := range o.servers {
					assert.Equal(t, []int{0, 0}, []int{s.load, f.count(f.conns, s.addr.Addr().String(), 0)}, "the load and the connections of %s", s)
				}
			}
		})
		test(t, f)
	})
}

func (f *farm) set(server string, c conduct) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.conducts[server] = c
}

func (f *farm) conduct(server string) conduct {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.conducts[server]
}

func (f *farm) count(counts map[string]int, server string, add int) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	counts[server] += add
	return counts[server]
}

// takeCalls returns how many calls each server got since it was last asked.
func (f *farm) takeCalls(servers ...string) (calls []int) {
	for _, server := range servers {
		calls = append(calls, f.count(f.calls, server, 0))
		f.count(f.calls, server, -calls[len(calls)-1])
	}
	return calls
}

func (f *farm) accept(ctx context.Context, _, address string) (net.Conn, error) {
	server := netip.MustParseAddrPort(address).Addr().String()
	if f.conduct(server).refuses {
		return nil, syscall.ECONNREFUSED
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(f.conduct(server).connect):
	}
	near, far := net.Pipe()
	f.count(f.conns, server, 1)
	go func() {
		defer f.count(f.conns, server, -1)
		defer far.Close()
		for requests := bufio.NewReader(far); ; {
			r, err := http.ReadRequest(requests)
			if err != nil {
				return
			}
			c, counts := f.conduct(server), f.calls
			if r.URL.Path == "/execution/health" {
				if counts = f.probes; c.passesProbes {
					c = conduct{}
				}
			}
			if f.count(counts, server, 1); c.drops {
				return
			}
			time.Sleep(c.answer)
			_, _ = io.Copy(io.Discard, r.Body)
			fmt.Fprintf(far, "HTTP/1.1 %d X\r\nContent-Length: 2\r\n\r\n", max(c.status, http.StatusOK))
			if time.Sleep(c.body); c.cutsBody {
				return
			}
			fmt.Fprint(far, "{}")
		}
	}()
	return near, nil
}

// try reports whether one call succeeds within limit.
func (f *farm) try(limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(f.t.Context(), limit)
	defer cancel()
	status, _, err := f.fetch(must(http.NewRequestWithContext(ctx, http.MethodGet, "/call", nil)))
	return status == http.StatusOK && err == nil
}

// work has workers that wait 5 s, as the Task SDK does, call once a second for a while.
// It returns how many tries failed, and the most that failed in a row for one worker.
func (f *farm) work(workers int, while time.Duration) (failed, mostInARow int) {
	var mu sync.Mutex
	var running sync.WaitGroup
	end := time.Now().Add(while)
	for i := range workers {
		running.Go(func() {
			time.Sleep(time.Duration(i) * time.Second / time.Duration(workers))
			for inARow := 0; time.Now().Before(end); time.Sleep(time.Second) {
				if inARow++; f.try(5 * time.Second) {
					inARow = 0
				}
				mu.Lock()
				failed, mostInARow = failed+min(inARow, 1), max(mostInARow, inARow)
				mu.Unlock()
			}
		})
	}
	running.Wait()
	return failed, mostInARow
}

var twoServers = []string{serverA, serverB}

func TestABrokenServerRestsCostsFewTriesAndComesBack(t *testing.T) {
	for name, c := range map[string]struct {
		conduct
		mostFailed int // in a minute
		logs       string
	}{
		"frozen":                 {conduct{answer: never}, 1, "has answered nothing for 4s"},
		"frozen before connect":  {conduct{connect: never}, 0, "has answered nothing for 4s"},
		"down":                   {conduct{refuses: true}, 0, "connection refused"},
		"hanging up":             {conduct{drops: true}, 1, "unexpected EOF"},
		"frozen after headers":   {conduct{body: never}, 1, "has answered nothing for 4s"},
		"cutting bodies":         {conduct{cutsBody: true}, maxFailures, "unexpected EOF"},
		"failing fast":           {conduct{status: 500}, maxFailures, "5 calls in a row have failed, the last with 500"},
		"frozen but for probes":  {conduct{answer: never, passesProbes: true}, 7, "has answered nothing for 4s"},
		"failing but for probes": {conduct{status: 503, passesProbes: true}, 12, "the last with 503"},
	} {
		for _, workers := range []int{1, 20} {
			t.Run(fmt.Sprint(name, " ", workers), func(t *testing.T) {
				withFarm(t, twoServers, func(t *testing.T, f *farm) {
					f.set(serverB, c.conduct)
					failed, mostInARow := f.work(workers, time.Minute)
					assert.LessOrEqual(t, failed, c.mostFailed)
					assert.LessOrEqual(t, mostInARow, 1, "a retry goes to the other server")
					assert.Equal(t, []float64{1, 0}, f.up())
					assert.Regexp(t, `level=ERROR .* upstream=http://127.0.0.2 address=127.0.0.2:80 error=.*`+c.logs, f.logged())
					assert.NotContains(t, f.logged(), serverA)
					assert.LessOrEqual(t, f.count(f.probes, serverB, 0), 12)

					f.set(serverB, conduct{})
					f.work(workers, probeTimeout+2*restTime)
					assert.Equal(t, []float64{1, 1}, f.up())
					assert.Contains(t, f.logged(), `msg="Airflow can be reached again" upstream=http://127.0.0.2`)
					f.takeCalls(twoServers...)
					f.work(workers, time.Minute)
					calls := f.takeCalls(twoServers...)
					assert.InDelta(t, calls[0], calls[1], 2)
				})
			})
		}
	}
}

func TestAnImpatientWorkersRetryAvoidsTheServerThatItLeft(t *testing.T) {
	withFarm(t, twoServers, func(t *testing.T, f *farm) {
		f.set(serverA, conduct{answer: never})
		assert.Equal(t, []bool{false, true, true, true}, []bool{f.try(time.Second), f.try(time.Second), f.try(time.Second), f.try(time.Second)})
		assert.Equal(t, []float64{1, 1}, f.up(), "a worker that leaves early rests no server")
	})
}

func TestWhenAllServersAreSlowNoneIsShutOut(t *testing.T) {
	for _, slow := range []conduct{{answer: 3 * time.Second}, {answer: 4500 * time.Millisecond}, {connect: 3 * time.Second}} {
		withFarm(t, twoServers, func(t *testing.T, f *farm) {
			f.set(serverA, slow)
			f.set(serverB, slow)
			failed, _ := f.work(20, time.Minute)
			assert.Zero(t, failed, "%+v", slow)
			calls := f.takeCalls(twoServers...)
			assert.InEpsilon(t, calls[0], calls[1], 0.2, "%+v", slow)
			assert.Equal(t, []float64{1, 1}, f.up())
		})
	}
}

func TestWhenAllServersRestAllShareTheCallsAndNoneWaitsForAProbe(t *testing.T) {
	withFarm(t, twoServers, func(t *testing.T, f *farm) {
		f.set(serverA, conduct{answer: never})
		f.set(serverB, conduct{answer: never})
		f.work(20, time.Minute)
		assert.Equal(t, []float64{0, 0}, f.up())
		calls := f.takeCalls(twoServers...)
		assert.InEpsilon(t, calls[0], calls[1], 0.2)
		assert.Equal(t, []float64{0, 0, float64(calls[0]), float64(calls[1])}, f.metric("execauth_upstream_failures_total"))

		f.set(serverA, conduct{})
		f.set(serverB, conduct{})
		assert.True(t, f.try(time.Second))
	})
}

func TestASlowerServerGetsFewerCalls(t *testing.T) {
	withFarm(t, twoServers, func(t *testing.T, f *farm) {
		f.set(serverA, conduct{answer: 100 * time.Millisecond})
		f.set(serverB, conduct{answer: 2 * time.Second})
		f.work(100, time.Minute)
		calls := f.takeCalls(twoServers...)
		assert.Greater(t, calls[0], 10*calls[1])
		assert.Equal(t, []float64{1, 1}, f.up())
	})
}

func TestOneLongCallAmongQuickOnesRestsNoServer(t *testing.T) {
	withFarm(t, []string{serverA}, func(t *testing.T, f *farm) {
		f.set(serverA, conduct{answer: 30 * time.Second})
		go f.try(time.Minute)
		synctest.Wait()
		f.set(serverA, conduct{})
		f.work(1, time.Minute)
		assert.Empty(t, f.logged())
	})
}

func TestAServerIsUpAgainWithNoCall(t *testing.T) {
	withFarm(t, []string{serverA}, func(t *testing.T, f *farm) {
		f.set(serverA, conduct{refuses: true})
		f.try(time.Second)
		time.Sleep(time.Minute)
		assert.Equal(t, []float64{0}, f.up())
		f.set(serverA, conduct{})
		time.Sleep(3 * restTime)
		assert.Equal(t, []float64{1}, f.up())
	})
}

func TestABalancersHealthChecksDoNotHideAFailingServer(t *testing.T) {
	withFarm(t, []string{serverA}, func(t *testing.T, f *farm) {
		f.set(serverA, conduct{status: 500, passesProbes: true})
		for range maxFailures {
			_, _, err := f.fetch(must(http.NewRequest(http.MethodGet, "/execution/health", nil)))
			require.NoError(t, err)
			f.try(time.Second)
		}
		assert.Equal(t, []float64{0}, f.up())
	})
}

func TestAWorkerThatStallsInItsBodyIsNotHeldAgainstTheServer(t *testing.T) {
	withFarm(t, []string{serverA}, func(t *testing.T, f *farm) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		stalled := readerFunc(func([]byte) (int, error) { <-ctx.Done(); return 0, io.ErrUnexpectedEOF })
		_, _, err := f.fetch(must(http.NewRequestWithContext(ctx, http.MethodPost, "/call", stalled)))
		require.Error(t, err)
		assert.Equal(t, []float64{0, 0}, f.metric("execauth_upstream_failures_total"))
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestAServerHasAMinuteAndASlowWorkerDoesNotUseItUp(t *testing.T) {
	withFarm(t, []string{serverA}, func(t *testing.T, f *farm) {
		slow := readerFunc(func([]byte) (int, error) { time.Sleep(5 * time.Minute); return 0, io.EOF })
		status, _, err := f.fetch(must(http.NewRequest(http.MethodPost, "/call", io.MultiReader(strings.NewReader("a"), slow))))
		require.NoError(t, err)
		assert.Equal(t, []any{http.StatusOK, ""}, []any{status, f.logged()})

		f.set(serverA, conduct{answer: never})
		for _, body := range []io.Reader{nil, strings.NewReader("small"), endless{}} {
			start := time.Now()
			_, _, err := f.fetch(must(http.NewRequest(http.MethodPost, "/call", body)))
			assert.ErrorIs(t, err, errTimeout)
			assert.InDelta(t, 60, time.Since(start).Seconds(), 0.1)
		}
	})
}

func TestAnIdleConnectionIsClosedBeforeUvicornWould(t *testing.T) {
	withFarm(t, []string{serverA}, func(t *testing.T, f *farm) {
		for range 3 {
			f.try(time.Second)
			time.Sleep(3 * time.Second)
			assert.Equal(t, 1, f.count(f.conns, serverA, 0))
		}
		time.Sleep(1500 * time.Millisecond)
		assert.Zero(t, f.count(f.conns, serverA, 0))
	})
}

func TestAServerThatNeverShakesHandsIsNoticedThoughTheWorkerLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newTestPool("https://" + serverA)
		p.TLS = func() *tls.Config { return new(tls.Config) }
		p.Dial = func(context.Context, string, string) (net.Conn, error) { near, _ := net.Pipe(); return near, nil }
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, _, err := p.fetch(must(http.NewRequestWithContext(ctx, http.MethodGet, "/", nil)))
		require.ErrorIs(t, err, context.DeadlineExceeded)
		time.Sleep(stallTime)
		assert.Equal(t, []float64{0}, p.up())
		time.Sleep(connectTimeout)
		assert.Equal(t, []float64{1, 0}, p.metric("execauth_upstream_failures_total"))
	})
}
