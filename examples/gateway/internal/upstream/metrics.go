package upstream

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// watch gives o its instruments. An address is no label, since addresses come and go.
func (o *origin) watch(metrics promauto.Factory) {
	labels := prometheus.Labels{"upstream": o.url.String()}
	o.latency = metrics.NewHistogram(prometheus.HistogramOpts{
		Name: "execauth_upstream_duration_seconds", Help: "Time until an API server began to answer.", ConstLabels: labels,
	})
	failures := metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "execauth_upstream_failures_total", Help: "Connections that failed, and requests that got no answer.", ConstLabels: labels,
	}, []string{"cause"})
	o.unreachable, o.unanswered = failures.WithLabelValues("connect"), failures.WithLabelValues("no_answer")
	metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "execauth_upstream_up", Help: "0 while an API server at this URL rests, or the name has no address, else 1.", ConstLabels: labels,
	}, func() float64 {
		if o.isUp() {
			return 1
		}
		return 0
	})
}
