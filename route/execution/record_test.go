package execution_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

var anyRequest = httptest.NewRequest(http.MethodGet, "/", nil)

func recorderTo(w io.Writer) *execution.Recorder {
	return &execution.Recorder{Logger: slog.New(slog.NewJSONHandler(w, nil))}
}

func heapInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func reading(dag, variable string, outcome audit.Outcome) execution.Use {
	return execution.Use{Caller: policy.Caller{DagID: dag, Bundle: "dags-folder"}, Access: policy.Access{Kind: "variables:read", Name: variable}, Outcome: outcome}
}

func TestAUseIsLoggedOnceADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // The clock starts at midnight.
		var log bytes.Buffer
		r := &execution.Recorder{Logger: slog.New(slog.NewTextHandler(&log, nil)), RemoteLogs: "s3_logs", XComBackend: "lake"}
		for range 25 {
			var tasks sync.WaitGroup
			for range 4 {
				tasks.Go(func() {
					r.Started(anyRequest, policy.Caller{DagID: "etl"})
					r.Use(anyRequest, reading("etl", "region", audit.Allowed))
					r.Use(anyRequest, reading("etl", "region", audit.Refused))
				})
			}
			tasks.Wait()
			time.Sleep(time.Hour)
		}
		for _, fields := range []string{
			"dag=etl outcome=started", "grant=connections:read resource=s3_logs outcome=remote_logging", "grant=connections:read resource=lake outcome=xcom_backend",
			"dag=etl bundle=dags-folder grant=variables:read resource=region outcome=allowed",
			"dag=etl bundle=dags-folder grant=variables:read resource=region outcome=refused",
		} {
			assert.Equal(t, 2, strings.Count(log.String(), `level=INFO msg="dag use" record_version=3 `+fields+"\n"), fields)
		}
		assert.Equal(t, 1, strings.Count(log.String(), "outcome=begun"))
		assert.Equal(t, 11, strings.Count(log.String(), "\n"))
	})
}

func TestADayOfAThousandDagsMakesASmallRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		r := recorderTo(&log)
		var uses []execution.Use
		for i := range 1000 * 20 {
			uses = append(uses, reading(fmt.Sprint("finance_daily_settlement_", i/20), fmt.Sprint("warehouse_replica_setting_", i), audit.WouldRefuse))
		}
		for range 24 {
			for _, u := range uses {
				r.Started(anyRequest, u.Caller)
				r.Use(anyRequest, u)
			}
			time.Sleep(time.Hour)
		}
		t.Logf("the record takes %.1f MiB", float64(log.Len())/(1<<20))
		assert.Less(t, log.Len(), 10<<20)
		assert.Equal(t, 1000*21+1, strings.Count(log.String(), "\n"))
	})
}

func TestATaskThatInventsNamesCostsLittleAndHidesNothing(t *testing.T) {
	for name, stem := range map[string]string{"short names": "v", "long names": strings.Repeat("v", 8000)} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log bytes.Buffer
				log.Grow(1 << 20)
				r, before := recorderTo(&log), heapInUse()
				for i := range 50_000 {
					r.Use(anyRequest, reading("noisy", fmt.Sprint(stem, i), audit.Allowed))
				}
				assert.Less(t, heapInUse()-before, int64(256<<10))
				assert.Less(t, log.Len(), 1<<20)
				assert.Equal(t, 1, strings.Count(log.String(), `"outcome":"dropped"`))

				r.Use(anyRequest, reading("quiet", "of_another_dag", audit.Allowed))
				r.Use(anyRequest, reading("noisy", "lacking", audit.WouldRefuse))
				assert.Contains(t, log.String(), "of_another_dag")
				assert.Contains(t, log.String(), "lacking")

				time.Sleep(24 * time.Hour)
				r.Use(anyRequest, reading("noisy", "tomorrow", audit.Allowed))
				assert.Contains(t, log.String(), "tomorrow")
			})
		})
	}
}

// A brokenLog loses lines while it is full.
type brokenLog struct {
	bytes.Buffer
	full bool
}

func (l *brokenLog) Write(line []byte) (int, error) {
	if l.full {
		return 0, errors.New("no space left")
	}
	return l.Buffer.Write(line)
}

func TestAUseThatCouldNotBeLoggedIsLoggedAgainAndTheGapIsMarked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log brokenLog
		r := recorderTo(&log)
		r.Use(anyRequest, reading("etl", "before", audit.Allowed))
		log.full = true
		for range 3000 { // more than the Dag's allowance
			r.Use(anyRequest, reading("etl", "during", audit.Allowed))
		}
		log.Reset()
		log.full = false
		for range 2 {
			r.Use(anyRequest, reading("etl", "before", audit.Allowed))
			r.Use(anyRequest, reading("etl", "during", audit.Allowed))
		}
		assert.Regexp(t, `^.*"outcome":"lost"}\n.*"resource":"during","outcome":"allowed"}\n$`, log.String())
	})
}

func TestAServersRecordHasStartsFailuresAndCauses(t *testing.T) {
	var log testkit.Log
	s := newServer(t, "deny: {}", func(cfg *execution.Config) { cfg.Recorder = &execution.Recorder{Logger: log.Logger()} })
	s.HandleAll(ok)
	for _, request := range []string{
		"PATCH /task-instances/{A}/run", setState + `{"state": "up_for_retry"}`, setState + `{"state": "failed"}`,
		setState + `{"next_kwargs": "a"}`, setState + `{"next_kwargs": {"__classname__": "pandas.DataFrame"}}`,
	} {
		s.status(request)
	}
	assert.Regexp(t, `^.*outcome=begun\n.*dag=etl outcome=started\n.*dag=etl outcome=task_failed\n`+
		`.*/state error=.*not an object.* outcome=refused\n.*/state error=.*pandas.DataFrame.* outcome=refused\n$`, log.String())
}

func TestARecordThatCouldNotBeReadIsRefusedAtTheStart(t *testing.T) {
	known := func(*http.Request) (policy.Caller, bool, error) { return policy.Caller{}, true, nil }
	unreadable := &execution.Recorder{Logger: slog.New(struct{ slog.Handler }{slog.DiscardHandler})}
	_, err := execution.New(execution.Config{Authenticate: middleware.JWTBearer(val), CallerOf: known, Recorder: unreadable})
	require.ErrorContains(t, err, "use slog.NewJSONHandler")
	_, err = execution.New(execution.Config{Authenticate: middleware.JWTBearer(val), Recorder: new(execution.Recorder)})
	assert.ErrorContains(t, err, "needs CallerOf")
}

// lineCounter is a log that keeps nothing.
type lineCounter int

func (c *lineCounter) Write(line []byte) (int, error) { *c++; return len(line), nil }

func TestManyDagsThatInventNamesLeaveRoomForAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var lines lineCounter
		r, before := recorderTo(&lines), heapInUse()
		for i := range 300 * 2000 {
			r.Use(anyRequest, reading(fmt.Sprint("dag", i/2000), fmt.Sprint(i), audit.Refused))
		}
		assert.Less(t, int(lines), 510_000)
		assert.Less(t, heapInUse()-before, int64(24<<20))

		lines = 0
		for i := range 100 {
			r.Use(anyRequest, reading("quiet", fmt.Sprint(i), audit.Allowed))
		}
		assert.Equal(t, 100, int(lines))
		runtime.KeepAlive(r)
	})
}

// BenchmarkRecorder is what the record adds to a call that needs a grant. A heartbeat does not reach it.
func BenchmarkRecorder(b *testing.B) {
	r := recorderTo(io.Discard)
	var uses []execution.Use
	for i := range 1000 * 20 {
		uses = append(uses, reading(fmt.Sprint("finance_daily_", i/20), fmt.Sprint("warehouse_setting_", i), audit.Allowed))
		r.Use(anyRequest, uses[i])
	}
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for i := 0; pb.Next(); i++ {
			r.Use(anyRequest, uses[i%len(uses)])
		}
	})
}
