package usage_test

import (
	"bytes"
	"fmt"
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

	"github.com/execauth/execauth/examples/gateway/internal/usage"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

var request = httptest.NewRequest(http.MethodGet, "/", nil)

func reading(dag, variable string, outcome audit.Outcome) execution.Use {
	return execution.Use{Caller: policy.Caller{DagID: dag, Bundle: "dags-folder"}, Access: policy.Access{Kind: "variables:read", Name: variable}, Outcome: outcome}
}

func TestAUseIsLoggedOnceADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // The clock starts at midnight.
		var log bytes.Buffer
		r := usage.NewRecorder(slog.New(inText.handler(&log)), "s3_logs")
		for range 25 {
			var tasks sync.WaitGroup
			for range 4 {
				tasks.Go(func() {
					r.Started(request, policy.Caller{DagID: "etl"})
					r.Use(request, reading("etl", "region", audit.Allowed))
					r.Use(request, reading("etl", "region", audit.Refused))
				})
			}
			tasks.Wait()
			time.Sleep(time.Hour)
		}
		for _, fields := range []string{
			"dag=etl outcome=started", "grant=connections:read resource=s3_logs outcome=remote_logging",
			"dag=etl bundle=dags-folder grant=variables:read resource=region outcome=allowed",
			"dag=etl bundle=dags-folder grant=variables:read resource=region outcome=refused",
		} {
			assert.Equal(t, 2, strings.Count(log.String(), `level=INFO msg="dag use" `+fields+"\n"), fields)
		}
		assert.Equal(t, 8, strings.Count(log.String(), "\n"))
	})
}

func TestADayOfAThousandDagsMakesASmallRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		r := usage.NewRecorder(slog.New(inJSON.handler(&log)), "")
		var uses []execution.Use
		for i := range 1000 * 20 {
			uses = append(uses, reading(fmt.Sprint("finance_daily_settlement_", i/20), fmt.Sprint("warehouse_replica_setting_", i), audit.WouldRefuse))
		}
		for range 24 {
			for _, u := range uses {
				r.Started(request, u.Caller)
				r.Use(request, u)
			}
			time.Sleep(time.Hour)
		}
		t.Logf("the record takes %.1f MiB", float64(log.Len())/(1<<20))
		assert.Less(t, log.Len(), 10<<20)
		assert.Equal(t, 1000*21, strings.Count(log.String(), "\n"))
	})
}

func TestATaskThatInventsNamesCostsLittleAndHidesNothing(t *testing.T) {
	for name, stem := range map[string]string{"short names": "v", "long names": strings.Repeat("v", 8000)} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var log bytes.Buffer
				log.Grow(1 << 20)
				r, before := usage.NewRecorder(slog.New(inJSON.handler(&log)), ""), heapInUse()
				for i := range 50_000 {
					r.Use(request, reading("noisy", fmt.Sprint(stem, i), audit.Allowed))
				}
				assert.Less(t, heapInUse()-before, int64(256<<10))
				assert.Less(t, log.Len(), 1<<20)
				assert.Equal(t, 1, strings.Count(log.String(), `"outcome":"dropped"`))

				r.Use(request, reading("quiet", "of_another_dag", audit.Allowed))
				r.Use(request, reading("noisy", "lacking", audit.WouldRefuse))
				printed, notes, err := learn(t, `dags: {noisy: {grants: {"variables:read": ["v*"]}}}`, log.String())
				require.NoError(t, err)
				assert.YAMLEq(t, `dags: {noisy: {grants: {"variables:read": [lacking]}}, quiet: {grants: {"variables:read": [of_another_dag]}}}`, printed)
				for _, text := range []string{printed, notes, review(t, "", log.String())} {
					assert.Regexp(t, `record of some Dags is incomplete.*noisy`, text)
				}

				time.Sleep(24 * time.Hour)
				r.Use(request, reading("noisy", "tomorrow", audit.Allowed))
				assert.Contains(t, log.String(), "tomorrow")
			})
		})
	}
}

// lineCounter is a log that keeps nothing.
type lineCounter int

func (c *lineCounter) Write(line []byte) (int, error) { *c++; return len(line), nil }

func TestManyDagsThatInventNamesLeaveRoomForAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var lines lineCounter
		r, before := usage.NewRecorder(slog.New(slog.NewJSONHandler(&lines, nil)), ""), heapInUse()
		for i := range 300 * 2000 {
			r.Use(request, reading(fmt.Sprint("dag", i/2000), fmt.Sprint(i), audit.Refused))
		}
		assert.Less(t, int(lines), 510_000)
		assert.Less(t, heapInUse()-before, int64(24<<20))

		lines = 0
		for i := range 100 {
			r.Use(request, reading("quiet", fmt.Sprint(i), audit.Allowed))
		}
		assert.Equal(t, 100, int(lines))
		runtime.KeepAlive(r)
	})
}

// BenchmarkRecorder is what the record adds to a call that needs a grant. A heartbeat does not reach it.
func BenchmarkRecorder(b *testing.B) {
	r := usage.NewRecorder(slog.New(slog.DiscardHandler), "")
	var uses []execution.Use
	for i := range 1000 * 20 {
		uses = append(uses, reading(fmt.Sprint("finance_daily_", i/20), fmt.Sprint("warehouse_setting_", i), audit.Allowed))
		r.Use(request, uses[i])
	}
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for i := 0; pb.Next(); i++ {
			r.Use(request, uses[i%len(uses)])
		}
	})
}
