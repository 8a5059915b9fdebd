package main

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

// newExecution returns the routes for tasks. Package execution knows who may call
// each route, and what it reaches. This server adds the handlers, and its teams.
func newExecution(settings *config.Settings, d *data, policyFiles []string, observer audit.Observer) (http.Handler, error) {
	val, err := tiToken.NewValidator(settings.Execution)
	if err != nil {
		return nil, err
	}
	tasks := newTasks(d)

	unchanged := func(next http.Handler) http.Handler { return next }
	bearer, renew, exchange := middleware.JWTBearer(val, middleware.WithObserver(observer)), unchanged, unchanged
	if settings.Execution.Key == nil {
		slog.Warn("there is no key to sign with, so tokens are checked but never exchanged or reissued, and nobody can log in")
	} else {
		gen, err := tiToken.NewGenerator(settings.Execution)
		if err != nil {
			return nil, err
		}
		renew = reissue.ReissueMiddleware(gen, reissue.WithVeto(tasks.vetoIfEnded))
		exchange = reissue.Exchange(gen)
	}

	cfg := execution.Config{
		Authenticate:         func(next http.Handler) http.Handler { return bearer(renew(next)) },
		ListsOnlyGrantedKeys: true,
		Observer:             observer,
	}
	if len(policyFiles) > 0 {
		rules, err := loadPolicy(policyFiles)
		if err != nil {
			return nil, fmt.Errorf("-policy: %w", err)
		}
		cfg.Policy, cfg.CallerOf = func() *policy.Policy { return rules }, newCallers(d).of
	}
	api, err := execution.New(cfg)
	if err != nil {
		return nil, err
	}

	health := keyHealth{settings}
	api.Handle("GET /health", health.require(alive))
	api.Handle("GET /health/ping", endpoint(health.ping))
	api.Handle("PATCH "+taskPath+"/run", exchange(health.require(tasks.run)))
	api.Handle("PATCH /callbacks/{callback_id}/run", since(sinceCallbacks, exchange(health.require(newCallbacks(d).run)), endpoint(noRoute)))
	mountTasks(api, tasks)
	mountResources(api, d)
	return checkVersion(api), nil
}

const (
	taskPath = "/task-instances/{task_instance_id}"
	xcomPath = "/xcoms/{dag_id}/{run_id}/{task_id}/{key}"
)

func mountTasks(api *execution.API, tasks *tasks) {
	api.Handle("PUT "+taskPath+"/heartbeat", endpoint(tasks.heartbeat))
	api.Handle("PATCH "+taskPath+"/state", endpoint(tasks.finish))
	api.Handle("PUT "+taskPath+"/rtif", endpoint(tasks.setRenderedFields))
	api.Handle("PATCH "+taskPath+"/rendered-map-index", endpoint(tasks.setRenderedMapIndex))
	api.Handle("PATCH "+taskPath+"/skip-downstream", endpoint(tasks.skipDownstream))
	api.Handle("PATCH "+taskPath+"/dag-run-note", since(sinceSettingNotes, endpoint(tasks.setNote), endpoint(noRoute)))
	api.Handle("GET "+taskPath+"/validate-inlets-and-outlets", endpoint(tasks.inactiveAssets))
	api.Handle("GET "+taskPath+"/previous-successful-dagrun", endpoint(tasks.previousRun))
}

func mountResources(api *execution.API, d *data) {
	connections, variables, xcoms := connections(d.Connections), newVariables(d), newXComs(d)
	api.Handle("GET /connections/{connection_id}", ownTeam("connection_id", connections.owner)(endpoint(connections.get)))

	// The table leaves the listing's keys to its handler, which in older versions reads the variable "keys".
	mayRead := []middleware.Rule{middleware.Grant("variables:read", "variable_key"), middleware.Team("variable_key", variables.owner)}
	api.Handle("GET /variables/keys", since(sinceVariableKeys, variables.list(mayRead), middleware.Authorize(mayRead...)(endpoint(variables.get))))

	ownVariable := ownTeam("variable_key", variables.owner)
	api.Handle("GET /variables/{variable_key}", ownVariable(endpoint(variables.get)))
	api.Handle("PUT /variables/{variable_key}", ownVariable(endpoint(variables.put)))
	api.Handle("DELETE /variables/{variable_key}", ownVariable(endpoint(variables.delete)))

	ownDag := ownTeam("dag_id", xcoms.owner)
	api.Handle("GET "+xcomPath+"/item/{offset}", ownDag(endpoint(xcoms.item)))
	api.Handle("GET "+xcomPath+"/slice", ownDag(endpoint(xcoms.slice)))
	api.Handle("GET "+xcomPath, ownDag(endpoint(xcoms.get)))
	api.Handle("HEAD "+xcomPath, ownDag(http.HandlerFunc(xcoms.count)))
	api.Handle("POST "+xcomPath, ownDag(endpoint(xcoms.set)))
	api.Handle("DELETE "+xcomPath, ownDag(endpoint(xcoms.delete)))
}

// ownTeam runs after the table's checks, so a token learns nothing of names that it was not granted.
func ownTeam(variable string, owner func(context.Context, string) (string, error)) func(http.Handler) http.Handler {
	return middleware.Authorize(middleware.Team(variable, owner))
}
