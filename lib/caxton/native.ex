defmodule Caxton.Native do
  @moduledoc false
  # The NIFs of native/caxton_nif. A NIF returns `:slow` when its data is too large for a normal
  # scheduler. The caller then calls the NIF whose name ends in `_slow`, which runs on a dirty one.

  use Caxton.Native.Loading

  @typedoc "`:final_js_error` is a `:js_error` whose guest has forbidden a retry."
  @type fault ::
          {Caxton.RuntimeError.kind() | :syntax | :final_js_error, message :: String.t(),
           stack :: String.t() | nil}
  @type tenant :: String.t() | nil
  @type semaphore :: {name :: String.t(), permits :: pos_integer()}
  @typedoc "A slice on a normal scheduler, one of a call's first on a dirty one, or a later one."
  @type slice :: :quick | :young | :old
  @type refusal ::
          {:max_concurrency | :max_memory | :max_instances | :pool_size | :max_total_memory,
           limit :: non_neg_integer()}
          | {:fuel_rate, limit :: pos_integer(), milliseconds :: pos_integer()}
  @typedoc """
  A running call was refused more memory. It could run again with `memory` bytes, unless that is
  `nil`. `passing?` says that the end of other calls would free enough.
  """
  @type shortage :: {:refused, refusal(), memory :: pos_integer() | nil, passing? :: boolean()}
  @typedoc "A tenant's weight and quotas, by their names. Each is `nil` if it is not set."
  @type tenant_limits :: %{atom() => pos_integer() | nil}
  @type logs :: [{Logger.level(), String.t()}]
  @type usage ::
          {logs(), fuel :: non_neg_integer(), memory :: non_neg_integer(),
           cpu_microseconds :: non_neg_integer(), clock :: [integer()]}
  @type url :: %{
          href: String.t(),
          scheme: String.t(),
          host: String.t(),
          port: :inet.port_number(),
          credentials: boolean()
        }
  @type mode :: :load | :json | :raw | :turn | :kept_turn
  @type limits ::
          {fuel :: pos_integer() | :infinity, max_memory :: pos_integer(),
           max_input :: pos_integer(), max_output :: pos_integer(),
           seed :: integer() | binary() | nil,
           now :: integer() | :recorded | [nanoseconds :: integer()] | nil,
           locale :: String.t() | nil, time_zone :: String.t() | nil, may_fetch? :: boolean()}
  @type program ::
          (id :: binary())
          | (globals :: reference())
          | {id :: binary(), compiled_or_plugin_id :: reference() | binary() | nil}
  @type request ::
          {mode(), program(), input :: term(), state :: binary(), context :: binary(), limits(),
           {tenant(), runtime_id :: non_neg_integer(), least_memory :: non_neg_integer()}}
  @typedoc "After `:again` the next slice runs on the same scheduler, and after `:more` on a dirty one."
  @type step ::
          {:ok, term(), usage()}
          | {:error, fault() | shortage(), usage()}
          | {:again | :more, reference()}
          | {:wait, reference(), [{size :: pos_integer(), request :: term()}],
             milliseconds :: non_neg_integer() | nil}
  @typedoc "After `:no_cpu`, the caller must get a permit. A refused call can join the queue."
  @type first_step :: step() | {:refused, refusal(), reference()} | :missing | :no_cpu | :slow
  @type read :: {:ok, json :: binary()} | {:error, {position :: non_neg_integer(), String.t()}}
  @type written :: {:ok, binary()} | {:error, String.t()}
  @type answers :: [{request_size :: pos_integer(), binary()}]
  @type memory_reset :: :scan | :pagemap | :compare

  @spec boot(binary(), pos_integer(), pos_integer(), Path.t() | nil, memory_reset()) ::
          {:ok, [String.t()]} | {:error, String.t()}
  def boot(_wasm, _pool_size, _program_cache, _cache_dir, _memory_reset),
    do: :erlang.nif_error(:not_loaded)

  @spec memory_reset() :: memory_reset() | nil
  def memory_reset, do: :erlang.nif_error(:not_loaded)

  @spec engine_sha256() :: String.t() | nil
  def engine_sha256, do: :erlang.nif_error(:not_loaded)

  @spec usage() ::
          {instances :: non_neg_integer(), programs :: non_neg_integer(),
           bytes :: non_neg_integer()}
  def usage, do: :erlang.nif_error(:not_loaded)

  @spec read_source(binary()) ::
          {:ok, {text :: String.t(), id :: binary()}} | {:error, String.t()} | :slow
  def read_source(_bytes), do: :erlang.nif_error(:not_loaded)

  @spec read_source_slow(binary()) ::
          {:ok, {text :: String.t(), id :: binary()}} | {:error, String.t()}
  def read_source_slow(_bytes), do: :erlang.nif_error(:not_loaded)

  @spec program(binary()) ::
          {exports :: [String.t()], fuel :: integer(), memory :: integer()} | nil
  def program(_id), do: :erlang.nif_error(:not_loaded)

  @spec compile_wasm(binary() | nil, binary(), pos_integer(), machine_code :: binary() | nil) ::
          {:ok, reference()} | {:error, fault()} | {:missing, pooled? :: boolean()}
  def compile_wasm(_wasm, _plugin, _max_memory, _machine_code), do: :erlang.nif_error(:not_loaded)

  @spec precompile(binary(), pos_integer(), boolean(), pos_integer()) ::
          {:ok, binary()} | {:error, fault()}
  def precompile(_wasm, _max_memory, _pooled?, _budget), do: :erlang.nif_error(:not_loaded)

  @spec start(request(), reference() | nil, boolean()) :: first_step()
  def start(_request, _admission, _has_cpu?), do: :erlang.nif_error(:not_loaded)

  @spec start_slow(request(), reference() | nil) :: first_step()
  def start_slow(_request, _admission), do: :erlang.nif_error(:not_loaded)

  @spec resume(reference(), answers(), boolean()) :: step() | :no_cpu | :slow
  def resume(_call, _answers, _has_cpu?), do: :erlang.nif_error(:not_loaded)

  @spec resume_slow(reference(), answers(), longest_milliseconds :: non_neg_integer()) :: step()
  def resume_slow(_call, _answers, _longest_milliseconds), do: :erlang.nif_error(:not_loaded)

  @spec cancel(reference()) :: usage()
  def cancel(_call), do: :erlang.nif_error(:not_loaded)

  @spec release(reference()) :: :ok
  def release(_globals), do: :erlang.nif_error(:not_loaded)

  @spec export_globals(reference()) :: {:ok, binary()} | {:error, String.t()}
  def export_globals(_globals), do: :erlang.nif_error(:not_loaded)

  @spec import_globals(binary(), binary(), tenant()) :: {:ok, reference()} | {:error, String.t()}
  def import_globals(_program, _bytes, _tenant), do: :erlang.nif_error(:not_loaded)

  @spec set_capacity(pos_integer(), pos_integer(), pos_integer(), pos_integer()) :: :ok
  def set_capacity(_schedulers, _dirty_schedulers, _instances, _memory),
    do: :erlang.nif_error(:not_loaded)

  @spec add_runtime(pos_integer()) :: runtime_id :: pos_integer()
  def add_runtime(_max_instances), do: :erlang.nif_error(:not_loaded)

  @spec tick() :: anyone_waits? :: boolean()
  def tick, do: :erlang.nif_error(:not_loaded)

  @spec total_memory() :: {used :: non_neg_integer(), bound :: non_neg_integer()}
  def total_memory, do: :erlang.nif_error(:not_loaded)

  @spec acquire_cpu(tenant(), slice(), reference()) :: {granted? :: boolean(), reference()}
  def acquire_cpu(_tenant, _slice, _tag), do: :erlang.nif_error(:not_loaded)

  @spec renew_cpu(reference(), slice(), reference()) :: granted? :: boolean()
  def renew_cpu(_permit, _slice, _tag), do: :erlang.nif_error(:not_loaded)

  @spec await_admission(tenant(), reference(), reference()) ::
          {granted? :: boolean(), reference()}
  def await_admission(_tenant, _refused, _tag), do: :erlang.nif_error(:not_loaded)

  @spec release_permit(reference()) :: :ok
  def release_permit(_permit), do: :erlang.nif_error(:not_loaded)

  @spec acquire_permits(semaphore(), tenant(), pos_integer(), reference()) ::
          {granted? :: boolean(), reference()}
  def acquire_permits(_semaphore, _tenant, _count, _tag), do: :erlang.nif_error(:not_loaded)

  @spec release_permits(reference()) :: :ok
  def release_permits(_permits), do: :erlang.nif_error(:not_loaded)

  @spec put_tenant(String.t(), tenant_limits(), String.t() | nil) ::
          {:ok, :ok} | {:error, overlapping_prefix :: String.t()}
  def put_tenant(_name, _limits, _prefix), do: :erlang.nif_error(:not_loaded)

  @spec put_tenant_defaults(tenant_limits()) :: :ok
  def put_tenant_defaults(_limits), do: :erlang.nif_error(:not_loaded)

  @spec delete_tenant(String.t()) :: :ok
  def delete_tenant(_name), do: :erlang.nif_error(:not_loaded)

  @spec tenant_settings(String.t()) :: {tenant_limits(), prefix :: String.t() | nil}
  def tenant_settings(_name), do: :erlang.nif_error(:not_loaded)

  @spec tenant_defaults() :: tenant_limits()
  def tenant_defaults, do: :erlang.nif_error(:not_loaded)

  @spec tenant_limits(tenant()) :: tenant_limits()
  def tenant_limits(_tenant), do: :erlang.nif_error(:not_loaded)

  @spec tenant_names() :: [String.t()]
  def tenant_names, do: :erlang.nif_error(:not_loaded)

  @spec tenant_usage(tenant()) :: %{atom() => non_neg_integer()}
  def tenant_usage(_tenant), do: :erlang.nif_error(:not_loaded)

  @spec count_usage(
          tenant(),
          :compiles
          | :failed_compiles
          | :failed_calls
          | :fetches
          | :fetch_bytes
          | :refusals
          | :cpu_time,
          non_neg_integer()
        ) :: :ok
  def count_usage(_tenant, _counter, _amount), do: :erlang.nif_error(:not_loaded)

  @spec may_use_name(tenant(), String.t()) :: boolean()
  def may_use_name(_tenant, _name), do: :erlang.nif_error(:not_loaded)

  @spec add_agent(tenant(), boolean()) :: nil | (max_agents :: pos_integer())
  def add_agent(_tenant, _enforce?), do: :erlang.nif_error(:not_loaded)

  @spec remove_agent(tenant()) :: :ok
  def remove_agent(_tenant), do: :erlang.nif_error(:not_loaded)

  @spec try_hold_mail(tenant(), non_neg_integer()) :: nil | refusal()
  def try_hold_mail(_tenant, _bytes), do: :erlang.nif_error(:not_loaded)

  @spec adjust_mail(tenant(), integer()) :: :ok
  def adjust_mail(_tenant, _bytes), do: :erlang.nif_error(:not_loaded)

  @spec share_mail(tenant(), binary()) :: {:ok, binary()} | {:error, refusal()}
  def share_mail(_tenant, _bytes), do: :erlang.nif_error(:not_loaded)

  @spec share_mail_slow(tenant(), binary()) :: {:ok, binary()} | {:error, refusal()}
  def share_mail_slow(_tenant, _bytes), do: :erlang.nif_error(:not_loaded)

  @spec encode(term(), String.t(), non_neg_integer(), pos_integer()) ::
          {:ok, binary()} | {:error, fault()} | :slow
  def encode(_term, _root, _envelope, _limit), do: :erlang.nif_error(:not_loaded)

  @spec encode_slow(term(), String.t(), non_neg_integer(), pos_integer()) ::
          {:ok, binary()} | {:error, fault()}
  def encode_slow(_term, _root, _envelope, _limit), do: :erlang.nif_error(:not_loaded)

  @spec decode(binary()) :: {:ok, term()} | {:error, fault()} | :slow
  def decode(_wire), do: :erlang.nif_error(:not_loaded)

  @spec decode_slow(binary()) :: {:ok, term()} | {:error, fault()}
  def decode_slow(_wire), do: :erlang.nif_error(:not_loaded)

  @spec to_json(binary()) :: binary()
  def to_json(_wire), do: :erlang.nif_error(:not_loaded)

  @spec decode_json(binary()) :: {:ok, term()} | {:error, fault()}
  def decode_json(_text), do: :erlang.nif_error(:not_loaded)

  @spec uuid() :: String.t()
  def uuid, do: :erlang.nif_error(:not_loaded)

  @spec read_acl(binary(), integer()) :: read()
  def read_acl(_text, _now), do: :erlang.nif_error(:not_loaded)

  @spec read_sl(binary()) :: read()
  def read_sl(_text), do: :erlang.nif_error(:not_loaded)

  @spec read_envelope(binary(), binary()) :: read()
  def read_envelope(_body, _boundary), do: :erlang.nif_error(:not_loaded)

  @spec write_acl(binary()) :: written()
  def write_acl(_json), do: :erlang.nif_error(:not_loaded)

  @spec write_sl(binary()) :: written()
  def write_sl(_json), do: :erlang.nif_error(:not_loaded)

  @spec write_envelope(binary()) :: written()
  def write_envelope(_json), do: :erlang.nif_error(:not_loaded)

  @spec http_start(integer(), map()) :: reference()
  def http_start(_id, _request), do: :erlang.nif_error(:not_loaded)

  @spec http_start_slow(integer(), map()) :: reference()
  def http_start_slow(_id, _request), do: :erlang.nif_error(:not_loaded)

  @spec http_resolve(integer(), String.t()) :: reference()
  def http_resolve(_id, _name), do: :erlang.nif_error(:not_loaded)

  @spec http_next(integer(), reference()) :: :ok
  def http_next(_id, _handle), do: :erlang.nif_error(:not_loaded)

  @spec http_cancel(reference()) :: :ok
  def http_cancel(_handle), do: :erlang.nif_error(:not_loaded)

  @spec parse_url(String.t(), String.t() | nil) :: url() | nil
  def parse_url(_text, _base), do: :erlang.nif_error(:not_loaded)

  @spec guest_schema(binary()) :: {:ok, reference()} | {:error, String.t()}
  def guest_schema(_schema), do: :erlang.nif_error(:not_loaded)

  @spec known_locality?(String.t() | nil, String.t() | nil) :: boolean()
  def known_locality?(_locale, _time_zone), do: :erlang.nif_error(:not_loaded)

  @doc "Returns the first ring of a cron schedule after a time. Times are Unix milliseconds."
  @spec next_cron(String.t(), String.t(), integer()) :: {:ok, integer()} | {:error, String.t()}
  def next_cron(_schedule, _time_zone, _time), do: :erlang.nif_error(:not_loaded)

  @spec verify_jwt(binary(), binary()) ::
          {:ok, claims :: binary()} | {:error, {:no_key | :wrong_curve | :invalid, String.t()}}
  def verify_jwt(_token, _rules), do: :erlang.nif_error(:not_loaded)

  @spec schema(binary(), binary()) :: {:ok, reference()} | {:error, String.t()}
  def schema(_schema, _siblings), do: :erlang.nif_error(:not_loaded)

  @spec violation(reference(), binary()) :: {pointer :: String.t(), message :: String.t()} | nil
  def violation(_schema, _wire), do: :erlang.nif_error(:not_loaded)

  @spec sqlite_open(Path.t(), pos_integer() | nil) ::
          {:ok, {reference(), foreign_tables :: [String.t()]}}
          | {:error,
             {:foreign_tables, [String.t()]} | {:newer_format, integer()} | {:sqlite, String.t()}}
  def sqlite_open(_path, _max_pages), do: :erlang.nif_error(:not_loaded)

  @spec sqlite_apply(reference(), [tuple() | :sweep], integer()) ::
          {:ok, list()} | {:error, String.t()}
  def sqlite_apply(_database, _operations, _now), do: :erlang.nif_error(:not_loaded)

  @spec sqlite_close(reference()) :: :ok
  def sqlite_close(_database), do: :erlang.nif_error(:not_loaded)

  @spec lock_file(Path.t()) :: {:ok, reference() | nil} | {:error, String.t()}
  def lock_file(_path), do: :erlang.nif_error(:not_loaded)

  @spec unlock_file(reference()) :: :ok
  def unlock_file(_lock), do: :erlang.nif_error(:not_loaded)
end
