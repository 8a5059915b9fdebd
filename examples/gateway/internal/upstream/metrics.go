package upstream

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// watch gives s its instruments.
func (s *server) watch(metrics promauto.Factory) {
	labels := prometheus.Labels{"upstream": s.url.String()}
	s.latency = metrics.NewHistogram(prometheus.HistogramOpts{
		Name: "execauth_upstream_duration_seconds", Help: "Time until an API server began to answer.", ConstLabels: labels,
	})
	failures := metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "execauth_upstream_failures_total", Help: "Connections that failed, and requests that got no answer.", ConstLabels: labels,
	}, []string{"cause"})
	s.unreachable, s.unanswered = failures.WithLabelValues("connect"), failures.WithLabelValues("no_answer")
	metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "execauth_upstream_up", Help: "0 while an API server rests after a failed connection, else 1.", ConstLabels: labels,
	}, func() float64 {
		if s.restUntil.Load() != nil {
			return 0
		}
		return 1
	})
}
