package upstream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	// bundleVersion is the first version of the Execution API that has GET /dags/{dag_id}. It came with Airflow 3.2.
	bundleVersion = "2026-04-06"
	bundleTimeout = 10 * time.Second
	maxDagSize    = 1 << 20
)

// ErrUntold is the error of [Pool.Bundle] if asking again would not help.
var ErrUntold = errors.New("the API server does not tell the bundle, as none does before Airflow 3.2")

// Bundle asks Airflow for a Dag's bundle, with the token of a call to /run. After a fault it asks once more.
func (p *Pool) Bundle(run *http.Request, dagID string) (string, error) {
	ctx, cancel := context.WithTimeout(run.Context(), bundleTimeout)
	defer cancel()
	root := run.URL.Path[:strings.LastIndex(run.URL.Path, "/task-instances/")]
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, (&url.URL{Path: root + "/dags/" + dagID}).String(), nil)
	if err != nil {
		return "", err
	}
	req.Header.Set("Authorization", run.Header.Get("Authorization"))
	req.Header.Set("Airflow-API-Version", bundleVersion)

	bundle, err := p.askBundle(req)
	if err != nil && !errors.Is(err, ErrUntold) {
		bundle, err = p.askBundle(req)
	}
	if err != nil {
		return "", fmt.Errorf("the look-up of the Dag's bundle failed: %w", err)
	}
	return bundle, nil
}

func (p *Pool) askBundle(req *http.Request) (string, error) {
	resp, err := p.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxDagSize))
	if err != nil {
		return "", err
	}
	var dag struct {
		Bundle string `json:"bundle_name"`
	}
	switch status := resp.StatusCode; {
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout,
		status == http.StatusUnauthorized, status == http.StatusForbidden: // Another API server may not have the newest key yet.
		return "", fmt.Errorf("GET /dags/{dag_id} gave %d", status)
	case status != http.StatusOK || json.Unmarshal(body, &dag) != nil:
		return "", fmt.Errorf("%w: GET /dags/{dag_id} gave %d and no Dag", ErrUntold, status)
	}
	return dag.Bundle, nil
}
