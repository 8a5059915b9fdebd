package worker

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

// A server is what answers at the address of an Execution API.
type server int

const (
	airflow server = iota + 1
	gateway
	noAPI // such as Airflow's UI alone, or an ingress that refuses the path
)

// identify asks for a variable with no token, which Airflow and the gateway both refuse.
func (c caller) identify(ctx context.Context, api Address) (server, error) {
	a, err := c.get(ctx, api.join("/variables/tokentool-doctor"))
	wantsToken := (a.status == http.StatusUnauthorized || a.status == http.StatusForbidden) && strings.Contains(a.body, " auth token")
	switch {
	case err != nil:
		return 0, err
	case a.header.Get("Airflow-API-Version") != "", wantsToken && a.header.Get("WWW-Authenticate") == "":
		return airflow, nil
	case wantsToken:
		// Only the gateway also wants a token on a route that does not exist.
		unknown, err := c.get(ctx, api.join("/tokentool-doctor"))
		if err == nil && (unknown.status != a.status || unknown.body != a.body) {
			err = errors.New("it is an Execution API, but neither Airflow's nor the gateway")
		}
		return gateway, err
	case a.status == http.StatusForbidden, a.status == http.StatusNotFound,
		a.status == http.StatusOK && strings.HasPrefix(a.header.Get("Content-Type"), "text/html"):
		return noAPI, nil
	}
	return 0, fmt.Errorf("it answers with the status %d", a.status)
}

// checkGateway finds out whether the worker calls a gateway that seals.
func (h Host) checkGateway(ctx context.Context) Report {
	const name, remedy = "[core] execution_api_server_url", "Set [core] execution_api_server_url to the gateway's URL, which ends in /execution/."
	places := h.Settings.Find("core", "execution_api_server_url")
	if len(places) == 0 {
		return Report{{Warning, name + " (default)", "The setting is missing, so the worker calls Airflow's own address.", remedy}}
	}
	p := places[0]
	if p.Name != name {
		return Report{{Warning, p.String(), "Airflow before 3.3 ignores this older name, and its workers then call Airflow's own address.", remedy}}
	}
	text, err := p.Text(ctx)
	if err != nil {
		return Report{unreadable(p, err)}
	}
	api, err := ParseAddress(text)
	if err != nil {
		return Report{{Unknown, p.String(), "The value cannot be called: " + err.Error() + ".", remedy}}
	}

	var answers server
	worker, err := newCaller(h.Settings.TLS)
	if err == nil {
		answers, err = worker.identify(ctx, api)
	}
	var found Report
	switch {
	case err != nil:
		found = Report{{Unknown, p.String(), fmt.Sprintf("Whether %s is a gateway is not known: %v.", api, err), "Check the URL and the worker's TLS settings, and that the gateway runs."}}
	case answers == airflow:
		found = Report{{Warning, p.String(), fmt.Sprintf("%s is Airflow's own Execution API, so no policy applies to any task here.", api), remedy}}
	case answers == noAPI:
		found = Report{{Unknown, p.String(), fmt.Sprintf("No Execution API answers at %s.", api), remedy}}
	default:
		found = Report{{OK, p.String(), fmt.Sprintf("A gateway answers at %s.", api), ""}, worker.checkSealing(ctx, api)}
	}
	if api.scheme == "http" {
		found = append(found, Finding{
			Note, p.String(), "Envelopes and secrets cross the network as plain HTTP, and a stolen envelope works on any host.",
			"Give the gateway -tls-cert, -tls-key and -client-ca.",
		})
	}
	return found
}

// checkSealing sends a made-up envelope. A gateway that seals refuses it as an envelope, and any other as a token.
func (c caller) checkSealing(ctx context.Context, api Address) Finding {
	const subject = "the gateway's -seal-key"
	c.bearer = "made.up.by.tokentool.doctor"
	switch a, err := c.get(ctx, api.join("/variables/tokentool-doctor")); {
	case err != nil:
		return Finding{Unknown, subject, fmt.Sprintf("Whether the gateway seals is not known: %v.", err), "Check that the gateway runs."}
	case a.status != http.StatusForbidden:
		return Finding{Unknown, subject, fmt.Sprintf("A made-up envelope got the status %d, and not 403.", a.status), "Check what stands before the gateway."}
	case a.header.Get("Execauth-Envelope") == "":
		return Finding{
			Warning, subject, "The gateway does not say that it seals, so a task may be able to use whatever is not denied to all.",
			"Start the gateway with -seal-key. If it has one, upgrade it to this release.",
		}
	}
	return Finding{OK, subject, "The gateway seals, and so knows each task's Dag.", ""}
}

// checkAirflowsPort tries [api] base_url and the operator's addresses, as a task could.
func (h Host) checkAirflowsPort(ctx context.Context) (found Report) {
	task, _ := newCaller(h.Settings.TLS) // checkGateway reports a bad file.
	task.reckless = true

	var basePath string
	if places := h.Settings.Find("api", "base_url"); len(places) > 0 {
		text, err := places[0].Text(ctx)
		switch base, notAddress := ParseAddress(text); {
		case err != nil:
			found = append(found, unreadable(places[0], err))
		case notAddress == nil:
			basePath = base.path
			found = append(found, task.tryAirflow(ctx, places[0].String(), base))
		case text == "" || strings.HasPrefix(text, "/"): // Airflow allows a path alone.
			basePath = strings.TrimRight(text, "/")
		default:
			found = append(found, Finding{Unknown, places[0].String(), "The value cannot be called: " + notAddress.Error() + ".", ""})
		}
	}
	for _, base := range h.Airflow {
		if base.path = strings.TrimSuffix(base.path, "/execution"); base.path == "" {
			base.path = basePath
		}
		found = append(found, task.tryAirflow(ctx, "-airflow-url", base))
	}

	if !slices.ContainsFunc(found, func(f Finding) bool { return f.Level != Note }) {
		found = append(found, Finding{
			Unknown, "Airflow's own port", "No address of an API server could be tried, so a task may be able to call Airflow directly.",
			"Give -airflow-url the address of each API server.",
		})
	}
	return found
}

func (c caller) tryAirflow(ctx context.Context, subject string, base Address) Finding {
	api := base.join("/execution")
	switch answers, err := c.identify(ctx, api); {
	case errors.Is(err, errNoConnection), errors.Is(err, errNotAdmitted):
		return Finding{OK, subject, fmt.Sprintf("If Airflow runs at %s, it is closed to tasks: %v.", base, err), ""}
	case errors.Is(err, errNoSuchHost):
		return Finding{Note, subject, fmt.Sprintf("%s was not tried: %v.", base, err), "Check the name, or give the server's IP address."}
	case err != nil:
		return Finding{Unknown, subject, fmt.Sprintf("Whether %s is open to tasks is not known: %v.", api, err), "Check the URL, and that the server runs."}
	case answers == airflow:
		return Finding{
			Warning, subject, fmt.Sprintf("Airflow's own Execution API answers at %s. A task can exchange a queued token there, and go round the gateway.", api),
			`Run this server with "--apps core", and the Execution API where only the gateway reaches it.`,
		}
	}
	return Finding{OK, subject, fmt.Sprintf("Airflow's own Execution API does not answer at %s.", api), ""}
}
