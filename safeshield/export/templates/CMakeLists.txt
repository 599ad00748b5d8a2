# Build it alone, or use add_subdirectory and link with the library $target.
cmake_minimum_required(VERSION 3.13)
project($target C)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_C_STANDARD 99)

add_library($target STATIC guard.c)
target_include_directories($target PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
if(NOT MSVC)
    target_compile_options($target PRIVATE -ffp-contract=off) # so that it rounds as Python does
    target_link_libraries($target PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
    add_executable(guard_example guard_example.c)
    add_executable(guard_selftest guard_selftest.c)
    target_link_libraries(guard_example $target)
    target_link_libraries(guard_selftest $target)
    enable_testing()
    add_test(NAME guard_selftest COMMAND guard_selftest)
endif()
