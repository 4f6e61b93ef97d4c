defmodule Caxton.Native do
  @moduledoc false
  # The NIFs of native/caxton_nif. A NIF returns `:slow` when its data is too large for a normal
  # scheduler. The caller then calls the NIF whose name ends in `_slow`, which runs on a dirty one.

  use Caxton.Native.Loading

  @typedoc "`:final_js_error` is a `:js_error` whose guest has forbidden a retry."
  @type fault ::
          {Caxton.RuntimeError.kind() | :syntax | :final_js_error, message :: String.t(),
           stack :: String.t() | nil}
  @type semaphore :: non_neg_integer()
  @type logs :: [{Logger.level(), String.t()}]
  @type usage ::
          {logs(), fuel :: non_neg_integer(), memory :: non_neg_integer(), clock :: [integer()]}
  @type mode :: :load | :json | :raw | :turn | :kept_turn
  @type limits ::
          {fuel :: pos_integer() | :infinity, max_memory :: pos_integer(),
           max_input :: pos_integer(), max_output :: pos_integer(),
           seed :: integer() | binary() | nil,
           now :: integer() | :recorded | [nanoseconds :: integer()] | nil}
  @type program ::
          (id :: binary())
          | (globals :: reference())
          | {id :: binary(), compiled_or_plugin_id :: reference() | binary() | nil}
  @type request ::
          {mode(), program(), input :: term(), state :: binary(), context :: binary(), limits()}
  @type step ::
          {:ok, term(), usage()}
          | {:error, fault(), usage()}
          | {:more, reference()}
          | {:wait, reference(), [{size :: pos_integer(), request :: term()}],
             milliseconds :: non_neg_integer() | nil}
  @type read :: {:ok, json :: binary()} | {:error, {position :: non_neg_integer(), String.t()}}
  @type written :: {:ok, binary()} | {:error, String.t()}
  @type answers :: [{request_size :: pos_integer(), binary()}]

  @spec boot(binary(), pos_integer(), pos_integer(), Path.t() | nil) ::
          {:ok, [String.t()]} | {:error, String.t()}
  def boot(_wasm, _pool_size, _program_cache, _cache_dir), do: :erlang.nif_error(:not_loaded)

  @spec touch_pool() :: boolean()
  def touch_pool, do: :erlang.nif_error(:not_loaded)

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

  @spec start(request(), semaphore() | nil) :: step() | :missing | :busy | :slow
  def start(_request, _semaphore), do: :erlang.nif_error(:not_loaded)

  @spec start_slow(request(), semaphore() | nil) :: step() | :missing | :busy
  def start_slow(_request, _semaphore), do: :erlang.nif_error(:not_loaded)

  @spec resume(reference(), answers()) :: step() | :slow
  def resume(_call, _answers), do: :erlang.nif_error(:not_loaded)

  @spec resume_slow(reference(), answers()) :: step()
  def resume_slow(_call, _answers), do: :erlang.nif_error(:not_loaded)

  @spec cancel(reference()) :: usage()
  def cancel(_call), do: :erlang.nif_error(:not_loaded)

  @spec release(reference()) :: :ok
  def release(_globals), do: :erlang.nif_error(:not_loaded)

  @spec export_globals(reference()) :: {:ok, binary()} | {:error, String.t()}
  def export_globals(_globals), do: :erlang.nif_error(:not_loaded)

  @spec import_globals(binary(), binary()) :: {:ok, reference()} | {:error, String.t()}
  def import_globals(_program, _bytes), do: :erlang.nif_error(:not_loaded)

  @spec semaphore(pos_integer()) :: semaphore()
  def semaphore(_permits), do: :erlang.nif_error(:not_loaded)

  @spec shared_semaphore(String.t(), pos_integer()) :: semaphore()
  def shared_semaphore(_name, _permits), do: :erlang.nif_error(:not_loaded)

  @spec acquire_permit(semaphore(), integer()) :: {acquired? :: boolean(), permit :: reference()}
  def acquire_permit(_semaphore, _tag), do: :erlang.nif_error(:not_loaded)

  @spec release_permit(reference()) :: :ok
  def release_permit(_permit), do: :erlang.nif_error(:not_loaded)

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
