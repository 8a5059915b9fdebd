package main

// The twin is the proxy in the Example of package execution, which the manual's tests compare with this
// file. The rigs send their cases to the twin too, and it must give the gateway's verdict.

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
)

// newProxy guards the Airflow at a URL as the gateway does. With no seal key it enforces only "deny".
func newProxy(at *url.URL, val *tiToken.Validator, rules func() *policy.Policy, sealKey []byte) (http.Handler, error) {
	var airflow http.Handler = httputil.NewSingleHostReverseProxy(at)
	bearer := middleware.JWTBearer(val)
	cfg := execution.Config{Authenticate: bearer, Policy: rules}
	start, heartbeat := airflow, airflow

	if sealKey != nil {
		sealer, err := seal.New(seal.Config{Keys: [][]byte{sealKey}, Admit: func(run *http.Request, dagID string) (string, error) {
			bundle, err := bundleOf(at, run, dagID)
			if err != nil {
				return "", err
			}
			return bundle, rules().CheckWorker(policy.Caller{DagID: dagID, Bundle: bundle}, run.TLS)
		}})
		if err != nil {
			return nil, err
		}
		start, heartbeat = sealer.Start(airflow), sealer.Renew(airflow)
		cfg.Authenticate = func(next http.Handler) http.Handler { return sealer.Open(bearer(next)) }
		cfg.CallerOf = func(r *http.Request) (policy.Caller, bool, error) {
			task, sealed := seal.FromContext(r.Context())
			return policy.Caller{DagID: task.DagID, Bundle: task.Bundle, Callback: task.Callback}, sealed, nil
		}
	}

	api, err := execution.New(cfg)
	if err != nil {
		return nil, err
	}
	api.Handle("PATCH /task-instances/{task_instance_id}/run", start)
	api.Handle("PATCH /callbacks/{callback_id}/run", start)
	api.Handle("PUT /task-instances/{task_instance_id}/heartbeat", heartbeat)
	api.HandleAll(airflow)
	return api, nil
}

// bundleOf asks Airflow for a Dag's bundle. Before Airflow 3.2 the answer is 404, and names none.
func bundleOf(at *url.URL, run *http.Request, dagID string) (string, error) {
	req, err := http.NewRequestWithContext(run.Context(), http.MethodGet, at.JoinPath("execution/dags", dagID).String(), nil)
	if err != nil {
		return "", err
	}
	req.Header.Set("Authorization", run.Header.Get("Authorization"))
	req.Header.Set("Airflow-API-Version", "2026-04-06")
	resp, err := (&http.Client{Timeout: 3 * time.Second}).Do(req) // A worker waits 5 s for /run.
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusInternalServerError {
		return "", fmt.Errorf("the look-up of the bundle gave %d", resp.StatusCode)
	}
	var dag struct {
		Bundle string `json:"bundle_name"`
	}
	if resp.StatusCode == http.StatusOK {
		err = json.NewDecoder(resp.Body).Decode(&dag)
	}
	return dag.Bundle, err
}
