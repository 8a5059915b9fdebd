package upstream

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"
)

const (
	// bundleVersion is the first version of the Execution API that has GET /dags/{dag_id}. It came with Airflow 3.2.
	bundleVersion = "2026-04-06"
	bundleTimeout = 30 * time.Second
	maxDagSize    = 1 << 20
)

// Bundle asks Airflow for a Dag's bundle, with a task's Authorization header. After a fault it asks once more.
// It returns "" if Airflow does not tell, as none does before 3.2, and an error only if asking again might help.
func (p *Pool) Bundle(authorization, dagID string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), bundleTimeout)
	defer cancel()
	req := p.newGet(ctx, "/dags/"+dagID)
	req.Header.Set("Authorization", authorization)
	req.Header.Set("Airflow-API-Version", bundleVersion)

	bundle, err := p.askBundle(req)
	if err != nil {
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
	case status == http.StatusOK && json.Unmarshal(body, &dag) == nil:
		return dag.Bundle, nil
	}
	return "", nil
}

// newGet returns a request of the Pool's own, for a path of the Execution API.
func (p *Pool) newGet(ctx context.Context, path string) *http.Request {
	r := &http.Request{Method: http.MethodGet, URL: &url.URL{Path: p.BasePath + apiPath + path}, Header: http.Header{}}
	return r.WithContext(ctx)
}
