package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"slices"

	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

// maxKeyFile is one byte more than the keys package takes, so that it reports the excess.
const maxKeyFile = 4<<20 + 1

func (t *tool) jwks(ctx context.Context, args []string) error {
	flags := t.settingsFlags("jwks [flags] [PEM_FILE...]\n\n" +
		"Prints the public keys of the files, or else that of jwt_private_key_path, as a JWKS.\n" +
		"Each key is published for the algorithm in jwt_algorithm.")
	if err := t.parse(flags, args, math.MaxInt); err != nil {
		return err
	}
	find := t.configuredKey
	if flags.NArg() > 0 {
		find = func(ctx context.Context) ([]*keys.Key, error) { return t.keysIn(ctx, flags.Args()) }
	}
	published, err := find(ctx)
	if err != nil {
		return err
	}

	ring, err := keys.NewRing(nil, published...)
	if err != nil {
		return err
	}
	doc, err := keys.MarshalJWKS(ring)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(t.stdout, "%s\n", doc)
	return err
}

func (t *tool) configuredKey(ctx context.Context) ([]*keys.Key, error) {
	settings, err := t.load(ctx)
	if err != nil {
		return nil, err
	}
	defer settings.Close()
	if settings.PrivateKey == nil {
		return nil, errors.New("there is no public key to print; set [api_auth] jwt_private_key_path, or name a PEM file")
	}
	return []*keys.Key{settings.PrivateKey}, nil
}

// keysIn returns the keys in paths as a server with these settings would sign with them.
func (t *tool) keysIn(ctx context.Context, paths []string) ([]*keys.Key, error) {
	log := slog.New(&t.warnings)
	settings, err := t.signingSettings(ctx)
	if err != nil {
		log.WarnContext(ctx, "the settings are bad, so each key is published for its default algorithm", "error", err)
		settings = new(config.Settings)
	}

	var found []*keys.Key
	for _, path := range paths {
		key, err := readKey(path)
		if err != nil {
			return nil, err
		}
		if suited, err := key.WithAlgorithms(settings.Algorithms...); err == nil {
			key = suited
		} else if settings.Algorithms != nil {
			log.WarnContext(ctx, fmt.Sprintf("servers will not accept %s until jwt_algorithm lists %s", path, key.Algorithm()))
		}
		found = append(found, key)
		if own := settings.PrivateKey; own != nil && own.Fingerprint() == key.Fingerprint() && own.ID() != key.ID() {
			found = append(found, own) // Its tokens carry jwt_kid.
		}
	}
	return found, nil
}

// signingSettings loads the settings on a host that may have no key of its own.
// An empty secret and an empty JWKS keep Load from running a command or fetching a URL.
func (t *tool) signingSettings(ctx context.Context) (*config.Settings, error) {
	const auth = "AIRFLOW__API_AUTH__"
	opts := config.Options{
		File:    t.configFile,
		Environ: slices.Concat(t.environ, []string{auth + "JWT_SECRET=", auth + "TRUSTED_JWKS_URL=" + os.DevNull}),
		Logger:  slog.New(slog.DiscardHandler),
	}
	settings, err := config.Load(ctx, opts)
	if err != nil { // Perhaps only the servers have the private key.
		opts.Environ = append(opts.Environ, auth+"JWT_PRIVATE_KEY_PATH=")
		settings, err = config.Load(ctx, opts)
	}
	if err == nil {
		settings.Close()
	}
	return settings, err
}

// readKey reads a private key, or else a public key or certificate.
func readKey(path string) (*keys.Key, error) {
	f, err := os.Open(path) //nolint:gosec // The user names the file.
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxKeyFile))
	if err != nil {
		return nil, err
	}

	key, err := keys.ParsePEM(data)
	if err == nil {
		return key, nil
	}
	if key, publicErr := keys.ParsePublicPEM(data); publicErr == nil {
		return key, nil
	}
	return nil, fmt.Errorf("%s: %w", path, err)
}
