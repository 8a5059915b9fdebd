package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/execauth/execauth/reissue/seal"
)

// startSealing turns least privilege on, in a gateway that is otherwise complete.
func (g *gateway) startSealing(o options) error {
	var sealer *seal.Sealer
	keys, err := newFollowed("seal_keys", o.sealKeys, func(files []file) (_ *seal.Sealer, err error) {
		var secrets [][]byte
		for _, f := range files {
			secrets = append(secrets, f.data)
		}
		if sealer != nil {
			err = sealer.SetKeys(secrets...)
		} else {
			sealer, err = seal.New(seal.Config{
				Keys: secrets, Bundle: g.bundleOf,
				Logger:   slog.New(slog.DiscardHandler), // See logRefusals.
				Observer: g.observe,
			})
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", o.sealKeys, err)
		}
		return sealer, nil
	})
	if err != nil {
		return err
	}
	g.sources = append(g.sources, keys)
	g.privilege = &leastPrivilege{
		sealer: sealer, reportOnly: o.reportOnly, audit: o.audit,
		wouldRefuse: g.metrics.add.NewCounterVec(prometheus.CounterOpts{
			Name: "execauth_would_refuse_total", Help: "Accesses that only -report-only let through, by the kind of grant that they lack.",
		}, []string{"grant"}),
	}
	return nil
}

const (
	// bundleVersion is the first version of the Execution API that has GET /dags/{dag_id}. It came with Airflow 3.2.
	bundleVersion = "2026-04-06"
	bundleTimeout = 10 * time.Second
	maxDagSize    = 1 << 20
)

// bundleOf asks Airflow, even if the policy names no bundle: a later policy may, while the task still runs.
func (g gateway) bundleOf(run *http.Request, dagID string) string {
	ctx, cancel := context.WithTimeout(run.Context(), bundleTimeout)
	defer cancel()
	bundle, err := g.askBundle(ctx, run.Header.Get("Authorization"), dagID)
	if bundle == "" && len(g.policy().bundlesOf(dagID)) > 0 {
		g.log.WarnContext(ctx, "the Dag's bundle cannot be known, so this task lacks the grants that name one", "dag", dagID, "error", err)
	}
	return bundle
}

func (g gateway) askBundle(ctx context.Context, authorization, dagID string) (string, error) {
	path := url.URL{Path: g.basePath + executionPath + "/dags/" + dagID}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, path.String(), nil)
	if err != nil {
		return "", err
	}
	req.Header.Set("Authorization", authorization)
	req.Header.Set("Airflow-API-Version", bundleVersion)
	resp, err := g.upstreams.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("GET /dags/{dag_id} gave %d; Airflow tells a bundle from 3.2 on", resp.StatusCode)
	}
	var dag struct {
		Bundle string `json:"bundle_name"`
	}
	if err := json.NewDecoder(io.LimitReader(resp.Body, maxDagSize)).Decode(&dag); err != nil {
		return "", err
	}
	return dag.Bundle, nil
}
