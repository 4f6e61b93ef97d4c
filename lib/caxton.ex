defmodule Caxton do
  @moduledoc """
  Runs code that you do not trust. Every call gets a fresh WebAssembly instance, capped in fuel,
  memory and time.

  Put `Caxton.Runtime` in your supervision tree, and then:

      iex> {:ok, mod} = Caxton.compile("export default ({a, b}) => ({sum: a + b})")
      iex> Caxton.run(mod, %{a: 1, b: 2})
      {:ok, %{"sum" => 3}}

  Whatever the guest does wrong comes back as a value:

      iex> {:ok, mod} = Caxton.compile("export default () => { for (;;); }")
      iex> {:error, error} = Caxton.run(mod, nil, fuel: 1_000_000)
      iex> error.kind
      :fuel_exhausted

  For guests that keep state and talk to each other, see `Caxton.Agent`.
  """

  import Caxton.HTTP.Fetch, only: [is_fetch: 1]

  alias Caxton.{Codec, Native, Options, Result, Runtime, Telemetry}
  alias Caxton.Codec.Structs
  alias Caxton.HTTP.Fetch
  alias Caxton.Sandbox.{Call, Caps, Loader, Plugin, Source, Tools}

  @typedoc """
  JSON data. On the way in, atoms, dates and times become strings, and other structs cross by
  `Caxton.Encoder`.
  """
  @type value :: term()

  @type error ::
          Caxton.CompileError.t() | Caxton.IncompatibleProviderError.t() | Caxton.RuntimeError.t()

  @engine_options [
    runtime: [
      type: :name,
      doc:
        "A running runtime whose defaults cap the top level. " <>
          "Without one, the built-in defaults do."
    ],
    plugin: [
      type: {:custom, Plugin, :validate},
      doc: "A [plugin](plugins.md) or its path, in place of the runtime's."
    ]
  ]

  @tenant_option [
    tenant: [
      type: :tenant,
      doc: "The [tenant](tenants.md) whose share, quotas and usage apply. An integer is its text."
    ]
  ]

  @source_options [
    form: [
      type: {:in, [:module, :snippet]},
      default: :module,
      doc: "With `:snippet`, the source may have any form that `eval/3` takes."
    ],
    language: [
      type: {:in, [:javascript, :typescript]},
      default: :javascript,
      doc: "With `:typescript`, types are stripped. A snippet may have types either way."
    ]
  ]

  @compile_caps [:timeout, :fuel, :max_memory, :max_input, :max_log_level]
  @top_level_options @engine_options ++
                       @tenant_option ++ Keyword.take(Caps.options(), @compile_caps)
  @compile_options @source_options ++ @top_level_options
  @load_options Keyword.delete(@top_level_options, :max_input)

  @runtime_option [
    runtime: [
      type: :name,
      default: Runtime,
      doc: "The runtime, whose defaults replace those below."
    ]
  ]

  @guest_options [
    encoding: [
      type: {:in, [:json, :raw]},
      default: :json,
      doc: "With `:raw`, input and output are binaries, and a default export gets a `Uint8Array`."
    ],
    env: [
      type: :env,
      default: [],
      doc: "Names with strings or integers, which the guest reads as strings in `ctx.env`."
    ],
    details: [
      type: :boolean,
      default: false,
      doc: "Whether to return a `Caxton.Result`, with the call's logs and usage beside its value."
    ],
    fetch: [
      type: {:custom, Fetch.Policy, :validate},
      doc:
        ~s|Gives the guest [`fetch`](fetch.md), under a policy such as `[allow: ["a.example"]]`.|
    ],
    tools: [
      type: {:custom, Tools, :validate},
      default: [],
      doc:
        "`name: tool`, each a `Caxton.Tool`, " <>
          "for the guest to call with `await ctx.tools.call(name, args)`."
    ]
  ]

  @run_options @runtime_option ++ @tenant_option ++ Caps.options() ++ @guest_options
  @eval_options Keyword.drop(@run_options, [:details, :encoding]) ++
                  Keyword.take(@source_options, [:language])

  @doc """
  Compiles JavaScript. This needs no running process.

  A module with a default export is called with the input, and what it returns or resolves to is
  the output. Its top level runs during this function, under the caps below, and a fault there is
  a `Caxton.RuntimeError`. A script with no such export runs anew on every call, and uses
  `Javy.IO` for its input and output.

  ## Options

  #{Options.docs(@compile_options)}
  """
  @spec compile(binary(), keyword()) :: {:ok, Caxton.Module.t()} | {:error, error()}
  def compile(source, opts \\ [])

  def compile(source, opts) when is_binary(source) do
    opts = Options.validate!(opts, @compile_options)
    Source.compile(source, top_level_caps!(opts), Map.take(opts, [:form, :language]))
  end

  def compile(source, _opts) do
    raise ArgumentError, "the source must be a binary, got: #{Options.show(source)}"
  end

  @doc """
  Loads WebAssembly of up to 64 MiB. This needs no running process.

  It may be a WASI command or a module of Javy's, for `run/3`, or an agent made with one of the
  [SDKs](languages.md). WebAssembly that cannot run here is a `Caxton.CompileError` that names the
  cause.

  First another OS process makes the module's machine code, under the `compile_memory` and
  `compile_timeout` of `Caxton.Runtime`. That can take many seconds for a large module, so the
  result is cached on disk. Then the module's start-up runs, under the caps below.

  ## Options

  #{Options.docs(@load_options)}
  """
  @spec load(binary(), keyword()) :: {:ok, Caxton.Module.t()} | {:error, error()}
  def load(wasm, opts \\ [])

  def load(wasm, opts) when is_binary(wasm) do
    Loader.load_wasm(wasm, top_level_caps!(Options.validate!(opts, @load_options)))
  end

  def load(wasm, _opts) do
    raise ArgumentError, "the WebAssembly must be a binary, got: #{Options.show(wasm)}"
  end

  @doc """
  Calls a module with `input`, in a fresh instance.

  Raises `ArgumentError` for a wrong option, or if the runtime is not running. Nothing that the
  guest does raises.

  ## Options

  #{Options.docs(@run_options)}
  """
  @spec run(Caxton.Module.t(), value(), keyword()) ::
          {:ok, value() | Result.t()} | {:error, error()}
  def run(module, input, opts \\ [])

  def run(%Caxton.Module{} = module, input, opts) do
    call(module, input, Options.validate!(opts, @run_options))
  end

  def run(module, _input, _opts) do
    raise ArgumentError,
          "expected a %Caxton.Module{} from Caxton.compile/2, got: #{Options.show(module)}"
  end

  @doc """
  Compiles a [snippet](snippets.md) and runs it with `input`, in a fresh instance.

      iex> {:ok, result} = Caxton.eval("console.log('hi'); return input.a + input.b", %{a: 1, b: 2})
      iex> {result.value, result.logs}
      {3, ["hi"]}

  A snippet is code as a customer types it or a model writes it: JavaScript or TypeScript, perhaps
  in a Markdown fence. Its value is that of its `return` or of its last expression. If it only
  defines or exports a function, that is called with the input and `ctx`.

  ## Options

  #{Options.docs(@eval_options)}
  """
  @spec eval(binary(), value(), keyword()) :: {:ok, Result.t()} | {:error, error()}
  def eval(source, input \\ nil, opts \\ [])

  def eval(source, input, opts) when is_binary(source) do
    opts = eval_options!(opts)
    caps = top_level_caps!(Map.put_new(opts, :runtime, Runtime))
    form = Map.put(Map.take(opts, [:language]), :form, :snippet)

    with {:ok, module} <- Source.compile(source, Caps.with_room_for_source(caps), form) do
      call(module, input, Map.put(opts, :details, true))
    end
  end

  def eval(source, _input, _opts) do
    raise ArgumentError, "the source must be a binary, got: #{Options.show(source)}"
  end

  @doc false
  @spec eval_options!(keyword()) :: map()
  def eval_options!(opts), do: Options.validate!(opts, @eval_options)

  defp call(module, input, opts) do
    runtime = Map.get(opts, :runtime, Runtime)
    tenant = Map.get(opts, :tenant)
    caps = runtime |> Runtime.caps!() |> Caps.override(opts) |> Caps.for_tenant(tenant)
    tools = Map.get(opts, :tools, %{})
    fetch = Fetch.grant(opts[:fetch], nil, tenant)

    call = %Call{
      mode: Map.get(opts, :encoding, :json),
      module: module,
      input: input,
      context: context(opts),
      caps: Caps.with_fetch(caps, fetch && true),
      traceparent: Telemetry.traceparent(),
      details?: Map.get(opts, :details, false),
      serve: fn
        request, job when is_fetch(request) ->
          Fetch.serve(fetch, request, job)

        request, job ->
          Tools.serve(tools, request, job, %{agent: nil, tenant: tenant, idempotency_key: nil})
      end
    }

    span = Telemetry.start(:run, fn -> %{runtime: runtime, module: module, tenant: tenant} end)

    case Telemetry.guard(span, fn -> run_call(call) end) do
      {:ok, value, usage} ->
        stop_span(span, usage, nil)
        {:ok, if(call.details?, do: details(value, usage), else: value)}

      {:error, error, usage} ->
        stop_span(span, usage, error)
        {:error, error}
    end
  end

  # The NIF refuses an input that has structs before any guest runs, so plain data is not walked.
  defp run_call(call) do
    case Call.run(call) do
      {:error, %{kind: :invalid_input}, usage} -> run_without_structs(call, usage)
      result -> result
    end
  end

  defp run_without_structs(call, usage) do
    case Structs.replace(call.input, "input", call.caps.max_input) do
      {:ok, data} ->
        case Call.run(%{call | input: data}) do
          {:error, %{kind: :invalid_input} = error, usage} -> refuse_input(call, error, usage)
          result -> result
        end

      {:error, error} ->
        refuse_input(call, error, usage)
    end
  end

  defp refuse_input(call, error, usage) do
    Native.count_usage(call.caps.tenant, :failed_calls, 1)
    {:error, error, usage}
  end

  defp details(value, usage) do
    %Result{
      value: value,
      logs: for({_level, line} <- usage.logs, do: line),
      calls: usage.calls,
      fuel: usage.fuel,
      memory: usage.memory,
      cpu_time: usage.cpu_time
    }
  end

  defp context(%{env: env}), do: Codec.encode!(%{env: env})
  defp context(_opts), do: ""

  defp stop_span(nil, _usage, _error), do: :ok

  defp stop_span(span, usage, error) do
    Telemetry.stop(span, Call.measurements(usage), error)
  end

  defp top_level_caps!(opts) do
    defaults =
      if opts[:runtime], do: Runtime.caps!(opts.runtime), else: %Caps{modules: Runtime.modules()}

    caps = defaults |> Caps.override(opts) |> Caps.for_tenant(opts[:tenant])
    %{caps | plugin: Map.get(opts, :plugin, caps.plugin)}
  end
end
