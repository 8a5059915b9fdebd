package upstream

import (
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A testPool is a Pool with its log and its metrics.
type testPool struct {
	*Pool
	registry *prometheus.Registry

	logMu   sync.Mutex
	logText strings.Builder
}

func newTestPool(urls ...string) *testPool {
	p := &testPool{registry: prometheus.NewRegistry()}
	p.Pool = must(NewPool(urls, promauto.With(p.registry), slog.New(slog.NewTextHandler(p, nil))))
	return p
}

func (p *testPool) Write(line []byte) (int, error) {
	p.logMu.Lock()
	defer p.logMu.Unlock()
	return p.logText.Write(line)
}

func (p *testPool) logged() string {
	p.logMu.Lock()
	defer p.logMu.Unlock()
	return p.logText.String()
}

// metric returns the values of a gauge or a counter, in the order of their labels.
func (p *testPool) metric(name string) (values []float64) {
	for _, family := range must(p.registry.Gather()) {
		for _, m := range family.GetMetric() {
			if family.GetName() == name {
				values = append(values, m.GetGauge().GetValue()+m.GetCounter().GetValue())
			}
		}
	}
	return values
}

func (p *testPool) up() []float64 { return p.metric("execauth_upstream_up") }

// fetch returns the whole answer to r.
func (p *testPool) fetch(r *http.Request) (status int, body string, err error) {
	resp, err := p.RoundTrip(r)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text), err
}
