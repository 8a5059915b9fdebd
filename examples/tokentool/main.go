// Tokentool makes keys and tokens for an Airflow deployment, and says why a
// token is refused. It reads the same airflow.cfg and AIRFLOW__* variables as
// Airflow. Run it with -h for its commands and exit codes.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime/debug"

	"github.com/execauth/execauth/tiToken/config"
)

const usage = `Usage: tokentool COMMAND [flags]

  keygen   write a new private key or secret to a file
  jwks     print public keys as a JWKS
  mint     print a new token
  inspect  say whether the token on standard input is accepted, and if not, why
  doctor   show each setting with its source, key fingerprints, and warnings;
           with -worker, say what lets a task on this host go round the policy
  version  print the version

"tokentool COMMAND -h" lists a command's flags. Settings come from airflow.cfg
and AIRFLOW__* variables, as in Airflow.

Exit codes:
  0  success
  1  the token is refused (inspect), or there are warnings (doctor -strict)
  2  the command line is wrong
  3  a setting, key or file is bad or out of reach
`

const (
	exitOK = iota
	exitRefused
	exitUsage
	exitFault
)

// An exitCode ends a command that has already said why.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprintf("exit code %d", int(c)) }

// A tool is one run of the program.
type tool struct {
	environ        []string
	root           string // of the file system
	stdin          io.Reader
	stdout, stderr io.Writer

	configFile string
	warnings   warnings
}

func main() {
	t := &tool{environ: os.Environ(), root: "/", stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	os.Exit(t.run(context.Background(), os.Args[1:]))
}

func (t *tool) run(ctx context.Context, args []string) int {
	err := t.dispatch(ctx, args)
	t.warnings.flush(t.stderr)
	if code, ok := errors.AsType[exitCode](err); ok {
		return int(code)
	}
	if err != nil {
		fmt.Fprintln(t.stderr, "tokentool:", err)
		return exitFault
	}
	return exitOK
}

func (t *tool) dispatch(ctx context.Context, args []string) error {
	if len(args) > 0 {
		switch command, args := args[0], args[1:]; command {
		case "keygen":
			return t.keygen(args)
		case "jwks":
			return t.jwks(ctx, args)
		case "mint":
			return t.mint(ctx, args)
		case "inspect":
			return t.inspect(ctx, args)
		case "doctor":
			return t.doctor(ctx, args)
		case "version", "-version", "--version":
			_, err := fmt.Fprintln(t.stdout, "tokentool", version())
			return err
		case "-h", "-help", "--help", "help":
			_, err := io.WriteString(t.stdout, usage)
			return err
		}
	}
	fmt.Fprint(t.stderr, usage)
	return exitCode(exitUsage)
}

// version returns what the go command recorded: a tag, or the commit's time and id.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		return info.Main.Version
	}
	return "(unknown)"
}

// flags returns a command's flag set. help starts with the command's name.
func (t *tool) flags(help string) *flag.FlagSet {
	flags := flag.NewFlagSet("tokentool", flag.ContinueOnError)
	flags.SetOutput(t.stderr)
	flags.Usage = func() {
		fmt.Fprintf(t.stderr, "Usage: tokentool %s\n\n", help)
		flags.PrintDefaults()
	}
	return flags
}

// settingsFlags is flags for a command that calls load.
func (t *tool) settingsFlags(help string) *flag.FlagSet {
	flags := t.flags(help)
	flags.StringVar(&t.configFile, "config", "", "the `path` of airflow.cfg (default: where Airflow looks)")
	return flags
}

// parse reads flags, and at most maxOperands further arguments.
func (t *tool) parse(flags *flag.FlagSet, args []string, maxOperands int) error {
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		return exitCode(exitOK)
	case err != nil:
		return exitCode(exitUsage)
	case flags.NArg() > maxOperands:
		// They are not repeated, since one may be a token.
		return t.misuse(flags, "too many arguments; flags come first, and a token goes on standard input")
	}
	return nil
}

func (t *tool) misuse(flags *flag.FlagSet, problem string) error {
	fmt.Fprintln(t.stderr, "tokentool:", problem)
	flags.Usage()
	return exitCode(exitUsage)
}

func (t *tool) load(ctx context.Context) (*config.Settings, error) {
	return config.Load(ctx, t.options())
}

func (t *tool) options() config.Options {
	return config.Options{File: t.configFile, Environ: t.environ, Logger: slog.New(&t.warnings)}
}
