package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"runtime"
	"runtime/debug"
	"strings"
	"time"
)

type options struct {
	addr, metricsAddr         string
	upstreamURLs, policyFiles []string
	proxies                   []netip.Prefix

	idleTimeout    time.Duration
	maxConnections int

	tlsCert, tlsKey, clientCA string

	sealKeys   []string
	reportOnly bool

	learn, review []string
	who, html     string
	strict        bool

	jsonLog                bool
	audit, routes, version bool
	stray                  []string
}

func parseFlags(args []string) options {
	var o options
	flags := flag.NewFlagSet("gateway", flag.ExitOnError)
	flags.StringVar(&o.addr, "addr", "127.0.0.1:8081", "listen for workers on `host:port`")
	flags.Func("upstream", "the `URL` of an API server of Airflow, without a path (required; repeatable)", appendTo(&o.upstreamURLs))
	flags.Func("policy", "enforce the policy in this JSON or YAML `file`, or in each such file of this folder (repeatable)", appendTo(&o.policyFiles))
	flags.Func("seal-key", "hold each task to its Dag's grants, with the secret in this `file` (repeatable: the first seals, all open)", appendTo(&o.sealKeys))
	flags.BoolVar(&o.reportOnly, "report-only", false, "log what the Dags' grants would refuse, and let it pass")
	flags.Func("learn", "print the smallest policy that allows what the log in this `file` shows, and exit (more files may follow; - is standard input)", appendTo(&o.learn))
	flags.Func("review", "print the grants that are missing or unused, by the log in this `file`, and exit (more files may follow; - is standard input)", appendTo(&o.review))
	flags.Func("html", "with -review, also write the review as a page to this `file`", oneFile(&o.html))
	flags.BoolVar(&o.strict, "strict", false, "with -review, exit with 1 if a grant is missing, or if the log has a gap")
	flags.Func("who", "print the entries of -policy that reach the resource of this `name`, and exit", once("a name", &o.who))
	flags.Func("tls-cert", "serve workers over TLS, with the certificate chain in this PEM `file`", oneFile(&o.tlsCert))
	flags.Func("tls-key", "the PEM `file` that holds the private key of -tls-cert", oneFile(&o.tlsKey))
	flags.Func("client-ca", "require of each worker a certificate from an authority in this PEM `file`", oneFile(&o.clientCA))
	flags.Func("trusted-proxy", "believe the X-Forwarded headers from this `CIDR` (repeatable)", func(cidr string) error {
		prefix, err := netip.ParsePrefix(cidr)
		if err != nil {
			return errors.New("give a network, such as 10.0.0.0/8 or 10.1.2.3/32")
		}
		o.proxies = append(o.proxies, prefix)
		return nil
	})
	flags.DurationVar(&o.idleTimeout, "idle-timeout", 2*time.Minute, "close a worker's connection once it has been idle for this `duration`")
	flags.IntVar(&o.maxConnections, "max-connections", 12_000, "beyond this `number` of workers' connections, close the one that has been idle longest")
	flags.StringVar(&o.metricsAddr, "metrics-addr", "", "serve /metrics, /healthz and /readyz on `host:port`")
	flags.BoolVar(&o.audit, "audit", false, "log every decision, not only refusals")
	flags.Func("log-format", "the `format` of the log: text or json (default text)", func(format string) error {
		if o.jsonLog = format == "json"; !o.jsonLog && format != "text" {
			return errors.New("give text or json")
		}
		return nil
	})
	flags.BoolVar(&o.routes, "routes", false, "print the route table and the policy, and exit")
	flags.BoolVar(&o.version, "version", false, "print the version and exit")
	_ = flags.Parse(args) // It exits on an error.
	logs := &o.learn
	if len(o.review) > 0 {
		logs = &o.review
	}
	for len(*logs) > 0 && flags.NArg() > 0 && (flags.Arg(0) == "-" || !strings.HasPrefix(flags.Arg(0), "-")) {
		*logs = append(*logs, flags.Arg(0)) // as a shell expands gateway.log*
		_ = flags.Parse(flags.Args()[1:])
	}
	o.stray = flags.Args()
	return o
}

func appendTo(values *[]string) func(string) error {
	return func(value string) error {
		*values = append(*values, value)
		return nil
	}
}

func oneFile(name *string) func(string) error { return once("the name of a file", name) }

// once refuses an empty value, so that -client-ca "$UNSET" is an error and not an open door.
func once(what string, name *string) func(string) error {
	return func(value string) error {
		switch {
		case value == "":
			return errors.New("give " + what)
		case *name != "":
			return errors.New("give this flag only once")
		}
		*name = value
		return nil
	}
}

// check refuses flags that make no sense together.
func (o options) check() error {
	if err := o.checkOnePathEach(); err != nil {
		return err
	}
	switch {
	case len(o.stray) > 0:
		return errors.New("an argument is not a flag, and only -learn and -review take a list of files; see -help")
	case (o.tlsCert == "") != (o.tlsKey == ""):
		return errors.New("give -tls-cert and -tls-key together")
	case len(o.review) > 0 && o.who != "", (len(o.review) > 0 || o.who != "") && (len(o.learn) > 0 || o.routes):
		return errors.New("give only one of -learn, -review, -who and -routes")
	case o.html != "" && len(o.review) == 0:
		return errors.New("-html needs -review")
	case o.strict && len(o.review) == 0:
		return errors.New("-strict needs -review")
	case o.who != "" && len(o.policyFiles) == 0:
		return errors.New("-who needs -policy")
	case o.reportOnly && len(o.sealKeys) == 0 && o.command() == nil:
		return errors.New("-report-only needs -seal-key")
	case o.clientCA != "" && o.tlsCert == "":
		return errors.New("-client-ca needs -tls-cert and -tls-key")
	case o.idleTimeout <= 0 || o.maxConnections <= 0:
		return errors.New("-idle-timeout and -max-connections must be more than zero")
	}
	return nil
}

func (o options) logger(w io.Writer) *slog.Logger {
	if o.jsonLog {
		return slog.New(slog.NewJSONHandler(w, nil))
	}
	return slog.New(slog.NewTextHandler(w, nil))
}

// version describes the build. The go command records the commit, or a tag on it.
func version() string {
	module, commit := "(unknown)", ""
	if info, ok := debug.ReadBuildInfo(); ok {
		module = info.Main.Version
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				commit = fmt.Sprintf(" commit %.12s", setting.Value)
			}
		}
	}
	return fmt.Sprintf("%s%s %s %s/%s", module, commit, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
