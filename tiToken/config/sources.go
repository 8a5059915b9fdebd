package config

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
)

// Sources is a host's airflow.cfg and variables. It serves a program that holds no
// key, such as a worker, and settings that [Settings] lacks. It is safe for concurrent use.
type Sources struct {
	// TLS is the settings for HTTPS between workers and the API server.
	TLS TLS

	newLoader func() *loader // where fmt does not look
}

// Read finds and parses the file as [Load] does. It runs no command and opens no key.
// Of opts, it uses File, Environ, Secret and Logger.
func Read(opts Options) (*Sources, error) {
	l := newLoader(opts)
	if err := errors.Join(l.faults...); err != nil {
		return nil, fmt.Errorf("config: %w", err)
	}
	s := &Sources{TLS: l.readTLS(), newLoader: func() *loader { // A loader takes notes, so each use gets its own.
		return &loader{opts: l.opts, env: l.env, path: l.path, file: l.file, inserted: map[string]bool{}}
	}}
	for _, warning := range l.warnings {
		cmp.Or(opts.Logger, slog.Default()).Warn(warning)
	}
	return s, nil
}

// Find returns every place that sets "[section] key", in Airflow's order. The first place
// decides, even if its value is empty. With no place, Airflow takes the setting's default.
//
// Find knows the former names of base_url, execution_api_server_url, jwt_audience,
// secret_key, sql_alchemy_conn and ssl_cert. Ask for any other former name separately.
func (s *Sources) Find(section, key string) []Place { return s.find(section, key, written) }

// FindSecret is [Sources.Find] for a setting that Airflow calls sensitive, such as
// [core] fernet_key. Such a setting may also come from key_cmd or key_secret.
// Airflow passes over one of those two if it is in the file and gives an empty value.
func (s *Sources) FindSecret(section, key string) []Place {
	return s.find(section, key, secretForms...)
}

func (s *Sources) find(section, key string, forms ...form) (found []Place) {
	for _, p := range s.newLoader().places(setting{section: section, key: key}, forms...) {
		found = append(found, Place{
			Name: p.setting.String(), Source: p.source, Indirect: p.form != written,
			resolve: func(ctx context.Context) (string, error) { return s.newLoader().resolve(ctx, p) },
		})
	}
	return found
}

// A Place is a variable, or a line of airflow.cfg, that sets something. A Place is safe to print.
type Place struct {
	Name     string // as the place has it, such as "[core] fernet_key_cmd"
	Source   string // an environment variable's name, or "path:line"
	Indirect bool   // the place names a command, or a secret in a backend

	resolve func(context.Context) (string, error)
}

// String returns the place's name and source, and never its value.
func (p Place) String() string { return p.Name + " (" + p.Source + ")" }

// Text returns the value that Airflow would get from the place. For an Indirect place,
// each call runs the command or asks [Options.Secret]. The error holds no part of the value.
func (p Place) Text(ctx context.Context) (string, error) {
	if p.resolve == nil {
		return "", errors.New("config: the Place did not come from Sources")
	}
	text, err := p.resolve(ctx)
	if err != nil {
		return "", fmt.Errorf("config: %s: %w", p, err)
	}
	return text, nil
}
